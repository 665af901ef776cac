"""Tells our own files, which may be replaced, from all others. docs/results.md describes the record.

Each folder keeps a record of the files that we wrote there, with their SHA-256 digests. Files that hold a recording are
left out of it, and a file that was edited no longer matches it.
"""

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

from lidar_ppl._util.signatures import has_our_signature, is_checkpoint

RECORD = ".lidar_ppl.sha256"


def record(folder: Path, files: Iterable[Path]) -> None:
    """Add these files to the folder's record, before they are moved there.

    Lines are only ever appended, so neither a kill nor a second writer can spoil the earlier ones.
    """
    if lines := b"".join(_digest(file) + b"  " + os.fsencode(file.name) + b"\n" for file in files):
        # In a shared folder the record may belong to another user. Our files then count as not ours, which is safe.
        with suppress(PermissionError), (folder / RECORD).open("ab") as stream:
            stream.write(lines)


def ours(paths: Iterable[Path]) -> list[Path]:
    """Return those of the paths that we wrote, that are unchanged since, and that hold no recording."""
    digests_in = cache(_recorded_digests)

    def is_ours(path: Path) -> bool:
        with suppress(OSError):
            if path.is_symlink() or not path.is_file():
                return False
            if recorded := digests_in(path.parent).get(os.fsencode(path.name)):
                return _digest(path) in recorded or is_checkpoint(path)
            return has_our_signature(path)
        return False

    return list(filter(is_ours, paths))


def _recorded_digests(folder: Path) -> dict[bytes, set[bytes]]:
    digests: dict[bytes, set[bytes]] = {}
    with suppress(FileNotFoundError):
        for line in (folder / RECORD).read_bytes().splitlines():
            digest, _, name = line.partition(b"  ")
            digests.setdefault(name, set()).add(digest)
    return digests


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest().encode()
