"""Plans and the HTML report."""
