"""Files that appear whole or not at all, in a folder that one run has to itself."""

import errno
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from lidar_ppl._util.errors import InputError

_PREFIX = ".unfinished-"
_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_claims: ContextVar[frozenset[Path]] = ContextVar("claims", default=frozenset())


def check_writable(folder: Path, *names: str) -> None:
    """Refuse, before any work and without creating it, a folder where these files cannot be written."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    with writing(folder):
        tempfile.TemporaryFile(dir=existing).close()
    for name in names:
        if (folder / name).is_dir():
            raise InputError(f"{folder / name} is a folder, which is never replaced; choose another path")


def begins_with(path: Path, mark: str) -> bool:
    """Whether there is a file with this mark of ours in its first lines."""
    try:
        with path.open("rb") as file:
            return mark.encode() in file.read(200)
    except OSError:
        return False


@contextmanager
def whole_files(folder: Path, *names: str) -> Iterator[list[Path]]:
    """Yield temporary paths, and move all that were written into place if the block finishes."""
    check_writable(folder, *names)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=_PREFIX, dir=folder) as work, _locked(Path(work)):
            paths = [Path(work, name) for name in names]
            yield paths
            for path in filter(Path.is_file, Path(work).rglob("*")):
                with path.open("rb+") as file:
                    os.fsync(file.fileno())
            for path in filter(Path.exists, paths):
                path.replace(folder / path.name)


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Refuse a folder that another run has claimed, and clear what a killed one left half written. Claims may nest.

    The folder is made if need be, and removed again if it stays empty.
    """
    if (resolved := folder.resolve()) in _claims.get():
        yield
        return
    check_writable(folder)
    made = [path for path in (resolved, *resolved.parents) if not path.exists()]
    with writing(folder):
        resolved.mkdir(parents=True, exist_ok=True)
    with _locked(resolved) as free:
        if not free:
            raise InputError(
                f"{folder} is in use by another run; wait for that to end, or choose another folder"
            )
        for stale in resolved.glob(f"{_PREFIX}*"):
            with _locked(stale) as abandoned:
                if abandoned:
                    shutil.rmtree(stale, ignore_errors=True)
        token = _claims.set(_claims.get() | {resolved})
        try:
            yield
        finally:
            _claims.reset(token)
            with suppress(OSError):
                for path in made:
                    path.rmdir()


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Turns a failure to write there into one message."""
    try:
        yield
    except OSError as error:
        remedy = "free some space, or " * (error.errno in _FULL) + "choose another folder"
        raise InputError(f"cannot write to {folder}: {error.strerror or error}; {remedy}") from error


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """False if another holds the lock. It ends with its process, however that ends, and leaves no file.

    Windows and some network file systems cannot lock a folder, and there nothing is refused.
    """
    handle, free = None, True
    if sys.platform != "win32":
        import fcntl

        try:
            handle = os.open(folder, os.O_RDONLY)
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            free = not isinstance(error, BlockingIOError)
    try:
        yield free
    finally:
        if handle is not None:
            os.close(handle)
