"""Locks that end with their process, however that ends. They keep a folder to one run, and mark work in progress."""

import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PREFIX = ".lidar_ppl-"


def unused_name() -> str:
    """Return a hidden name. `tempfile` is no choice, since on Windows it hangs in a folder that denies writing."""
    return _PREFIX + uuid.uuid4().hex


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Yield False if another holds the lock in this file. Otherwise hold it, and remove the file afterwards."""
    from filelock import FileLock, Timeout  # late, so that `--help` does not wait for it

    try:
        held = FileLock(path, blocking=False).acquire()
    except Timeout:
        held = None
    if held is None:
        yield False
        return
    with held:
        try:
            yield True
        finally:
            with suppress(OSError):  # Windows refuses, and there filelock removes the file itself
                path.unlink()


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """Yield a new hidden folder, and remove it afterwards. The lock beside it shows that it is in use."""
    work = parent / unused_name()
    with locked(parent / f"{work.name}.lock"):
        work.mkdir()
        try:
            yield work
        finally:
            shutil.rmtree(work, ignore_errors=True)


def clear_abandoned(parent: Path) -> None:
    """Remove the scratch folders that killed runs have left."""
    for lock in parent.glob(f"{_PREFIX}*.lock"):
        if re.fullmatch("[0-9a-f]{32}", lock.stem.removeprefix(_PREFIX)):
            with suppress(OSError), locked(lock) as abandoned:  # it may belong to another user
                if abandoned:
                    shutil.rmtree(lock.with_suffix(""), ignore_errors=True)
