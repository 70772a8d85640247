"""Checks of long and wide tables, which place their rows on the grid of subjects by visits."""
