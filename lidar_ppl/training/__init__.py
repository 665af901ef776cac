"""Trains the network of the lattice engine on simulated scenes."""
