"""Quantities over regions of a result, and the change between two results."""
