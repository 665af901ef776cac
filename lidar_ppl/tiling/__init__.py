"""Scans that are larger than memory, and folders of frames: fitted piece by piece, here or on a Dask cluster."""
