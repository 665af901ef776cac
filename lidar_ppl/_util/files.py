"""All writing goes through here: files appear whole or not at all, and replace only what they may."""

import errno
import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple, Self

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.locks import clear_abandoned, locked, scratch_folder, unused_name
from lidar_ppl._util.ownership import ours, record

_CLAIM = ".lidar_ppl.lock"
_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_claims: ContextVar[frozenset[Path]] = ContextVar("claims", default=frozenset())
_Identity = tuple[int, int] | Path


class Permission(NamedTuple):
    """The rule for what a run may replace.

    An input is never replaced, and neither is a folder. Without `overwrite`, a file is replaced only if we wrote it and
    it holds no recording.

    Attributes:
        overwrite: The user's `--overwrite`.
        inputs: The files that the run reads.
        in_input_folders: The files in the folders that it reads. They count as inputs unless they are ours, since a
            result may be written beside its frames.
    """

    overwrite: bool = False
    inputs: frozenset[_Identity] = frozenset()
    in_input_folders: frozenset[_Identity] = frozenset()

    def reading(self, paths: Iterable[Path]) -> Self:
        """Return the rule with these files and folders as further inputs."""
        inputs, within = set(self.inputs), set(self.in_input_folders)
        for path in paths:
            inputs.add(_identity(path))
            with suppress(OSError):  # it is no folder, or its reader will say what is wrong with it
                within.update(map(_identity, path.iterdir()))
        return self._replace(inputs=frozenset(inputs), in_input_folders=frozenset(within))

    def is_input(self, path: Path) -> bool:
        return _identity(path) in self.inputs

    def check(self, folder: Path, *names: str) -> None:
        """Refuse, before any work, unless these files may be written into the folder."""
        check_writable(folder, *names)
        # A path such as new/../raw.npz leads to a file only once it is resolved.
        resolved = Path(os.path.realpath(folder))
        existing = {resolved / name: folder / name for name in names if os.path.lexists(resolved / name)}
        own = set(ours(existing))
        for path, shown in existing.items():
            if self.is_input(path) or (_identity(path) in self.in_input_folders and path not in own):
                raise InputError(f"{shown} is an input, which is never replaced; choose another path")
            if path.exists() and not path.is_file():
                raise InputError(f"{shown} is no ordinary file, and is never replaced; choose another path")
            if not self.overwrite and path not in own:
                raise InputError(
                    f"{shown} would be lost: it holds photons, or was written or changed by another program; choose "
                    "another path, or replace it with --overwrite (overwrite=True in Python)"
                )
            if not self.overwrite and _is_read_only(path):
                raise InputError(
                    f"{shown} is read-only; choose another path, or replace it with --overwrite (overwrite=True in "
                    "Python)"
                )

    def removable(self, paths: Iterable[Path]) -> list[Path]:
        """Return those that may be deleted. `overwrite` replaces files, and never deletes any."""
        return [path for path in ours(paths) if not self.is_input(path) and not _is_read_only(path)]


def _identity(path: Path) -> _Identity:
    """Return what all names of one file have in common, whether they are links or differ in case."""
    with suppress(OSError):
        if (status := path.stat()).st_ino:  # some network drives number no files
            return status.st_dev, status.st_ino
    return Path(os.path.realpath(path))


def _is_read_only(path: Path) -> bool:
    return not path.stat().st_mode & 0o222


def check_writable(folder: Path, *names: str) -> None:
    """Refuse, before any work and without creating it, a folder where these files cannot be written."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    with writing(folder):
        (probe := existing / unused_name()).touch(exist_ok=False)
        probe.unlink()
    for path in (folder / name for name in names):
        if os.path.isdir(path):
            raise InputError(f"{path} is a folder, which is never replaced; choose another path")


@contextmanager
def whole_files(
    folder: Path, *names: str, permission: Permission | None = None, unrecorded: Collection[str] = ()
) -> Iterator[list[Path]]:
    """Yield temporary paths, and move all that were written into place if the block finishes.

    Args:
        folder: It is made if need be.
        names: Of the files.
        permission: By default, only our own files are replaced.
        unrecorded: As in `move_into_place`.
    """
    permission = permission or Permission()
    permission.check(folder, *names)
    with staging(folder) as work:
        yield [work / name for name in names]
        move_into_place(work, folder, [x for x in names if (work / x).exists()], permission, unrecorded)


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder within this one, in which to finish files before they are moved into place."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with scratch_folder(folder) as work:
            yield work


def move_into_place(
    work: Path,
    folder: Path,
    names: Collection[str],
    permission: Permission,
    unrecorded: Collection[str] = (),
    outdated: Iterable[Path] = (),
) -> None:
    """Move finished files in the order of their names. All that can fail for want of space comes before any change.

    Args:
        work: The scratch folder that holds them.
        folder: Where they go.
        names: Their paths within both.
        permission: It is checked again, since a file may have appeared during the work.
        unrecorded: The names to leave out of the record of our files. These are recordings, which must never be
            replaced unasked, and a run's state, which says itself what it is.
        outdated: Files to delete first, as far as they are ours.
    """
    permission.check(folder, *names)
    removable, recorded = permission.removable(outdated), dict[Path, list[Path]]()
    for name in names:
        for path in filter(Path.is_file, (work / name, *(work / name).rglob("*"))):
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        if name not in unrecorded:
            recorded.setdefault((folder / name).parent, []).append(work / name)
    for parent, files in recorded.items():
        parent.mkdir(exist_ok=True)
        record(parent, files)
    set_aside = {path: work / unused_name() for path in removable}
    try:
        for path, aside in set_aside.items():
            path.replace(aside)
        for name in names:
            (work / name).replace(folder / name)
    except BaseException:
        # Windows cannot replace a file that a viewer has open. If nothing new is in place, the earlier files return.
        if all((work / name).exists() for name in names):
            for path, aside in set_aside.items():
                if aside.exists():
                    aside.replace(path)
        raise


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Refuse a folder that another run has claimed, and clear what a killed one left half written. Claims may nest.

    The folder is made if need be, and removed again if it stays empty.
    """
    check_writable(folder)
    if (resolved := folder.resolve()) in _claims.get():
        yield
        return
    made = [path for path in (resolved, *resolved.parents) if not path.exists()]
    with ExitStack() as stack:
        stack.callback(_remove_if_empty, made)
        with writing(folder):
            resolved.mkdir(parents=True, exist_ok=True)
            if not stack.enter_context(locked(resolved / _CLAIM)):
                raise InputError(
                    f"{folder} is in use by another run; wait for that to end, or choose another folder"
                )
        clear_abandoned(resolved)
        stack.callback(_claims.reset, _claims.set(_claims.get() | {resolved}))
        yield


def _remove_if_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Turn a failure to write there into one message."""
    try:
        yield
    except OSError as error:
        remedy = (
            "free some space, or choose another folder" if error.errno in _FULL else "choose another folder"
        )
        raise InputError(f"cannot write to {folder}: {error.strerror or error}; {remedy}") from error
