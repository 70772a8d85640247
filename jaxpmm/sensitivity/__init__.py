"""Surfaces over deltas, tipping points, and sweeps over assumptions."""
