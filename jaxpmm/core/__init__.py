"""Type aliases, argument checks and size limits that every layer uses."""
