"""Formulas: their syntax, their variables, and the model matrices that they make."""
