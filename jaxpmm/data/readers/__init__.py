"""Readers of file formats. Each turns one kind of file into a table."""
