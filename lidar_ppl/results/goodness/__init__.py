"""Goodness of fit: a fitted scene held against the photons. It is NumPy, so that it compiles nothing."""
