"""Defaults that the command line shows without importing JAX."""

AUTO = "auto"  # in place of a model's name: `surface`, or `layers` where the photons show further surfaces
MODEL = AUTO
TILE = 320  # pixels along a side
