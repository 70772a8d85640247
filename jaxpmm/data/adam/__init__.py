"""Readers of CDISC ADaM data sets."""
