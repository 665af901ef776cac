"""Defaults that the command line shows without importing JAX."""

AUTO = "auto"  # in place of a model's name: `terrain` for a profile, and else `surface` or `layers`
MODEL = AUTO
TILE = 320  # pixels along a side
