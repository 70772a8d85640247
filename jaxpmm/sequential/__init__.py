"""Imputation by a regression for each visit in turn."""
