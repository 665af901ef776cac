"""Holds fitted models against photons: predictive draws, residuals and comparison."""
