"""Defaults that the command line shows without importing JAX."""

MODEL = "surface"
