"""Histograms and lists of photons in text files."""
