"""The formats of instruments' makers."""
