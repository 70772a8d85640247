"""Analyses of completed data, pooling rules and results."""
