"""Timings and long simulations."""
