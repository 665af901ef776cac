"""Writing scans and results."""
