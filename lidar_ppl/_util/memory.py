"""Refuses work for which this machine, or the container that we run in, has too little memory."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from lidar_ppl._util.errors import InputError

_MEMBERSHIP, _CONTROL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def total_memory() -> int:
    """Return the bytes that this process may use: the machine's memory, or its container's limit if that is less."""
    return min([psutil.virtual_memory().total, *_container_limits()])


def _container_limits() -> Iterator[int]:
    """Yield the limits of this process's Linux control group and of those above it, which psutil does not know."""
    for line in _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else ():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 1 names its controllers, and version 2 does not.
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = PurePosixPath(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # The group is hidden from us, or its limit is "max".
                yield int((_CONTROL_GROUPS / controllers / folder / name).read_text())


def fits_in_memory(size: float) -> bool:
    """Return whether so many bytes fit in half of the memory that this process may use."""
    return size <= total_memory() / 2


def require_memory(size: float, cause: str, remedy: str) -> None:
    """`size` is in bytes, and `cause` what would need them."""
    if not fits_in_memory(size):
        raise InputError(
            f"{cause} would need about {_gigabytes(size)} of memory, over half of this machine's "
            f"{_gigabytes(total_memory())}; {remedy}"
        )


def _gigabytes(size: float) -> str:
    decimals = 1 if size < 1e10 else 0
    return f"{size / 1e9:,.{decimals}f} GB"
