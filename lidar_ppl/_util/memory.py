"""Refuses work for which this machine has too little memory."""

import os

from lidar_ppl._util.errors import InputError


def fits_in_memory(size: float) -> bool:
    """In half of this machine's."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**35
    return size <= memory / 2


def require_memory(size: float, cause: str, remedy: str) -> None:
    """`size` is in bytes, and `cause` what would need them."""
    if not fits_in_memory(size):
        raise InputError(
            f"{cause} would need about {size / 1e9:,.0f} GB of memory, over half of this machine's; {remedy}"
        )
