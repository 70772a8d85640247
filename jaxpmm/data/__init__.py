"""From files and DataFrames to a checked `Trial`."""
