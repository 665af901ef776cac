"""Markov kernels in BlackJAX's form.

Each module has `init`, `build_kernel`, an Info tuple, and `as_top_level_api`, which gives a `SamplingAlgorithm`.
A position is a dictionary of the arrays that the kernel moves; all that it conditions on is an argument.
Depths are in the scan's own bins, and photon numbers at unit dwell.
"""
