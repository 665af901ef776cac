"""The lattice engine: from photons to the marginals of one surface in each pixel, as one compiled program."""
