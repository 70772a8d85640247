"""Imputation from the multivariate normal model."""
