"""The small network that sets the local hyperparameters of the lattice engine, and its weights."""
