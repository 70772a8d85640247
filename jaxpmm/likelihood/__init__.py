"""Analyses by likelihood, without imputation: MMRM, mixtures of its LS means, and simple comparators."""
