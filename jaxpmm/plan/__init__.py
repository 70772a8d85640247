"""Analysis plans: reading, checking and running them."""
