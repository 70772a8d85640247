"""Simulated trials, and the operating characteristics of analyses on them."""
