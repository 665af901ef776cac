"""The fast approximate engine for a user's program. `solution.solve` gives its steps in order.

It imports NumPyro, which is slow.
"""
