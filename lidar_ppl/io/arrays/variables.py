"""A file as a set of named arrays, whatever its format."""

import logging
import math
import os
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.memory import fits_in_memory
from lidar_ppl.io.arrays.indexing import Index, parse_index, split_index, within

if TYPE_CHECKING:
    from lidar_ppl.measurement.scan import Scan

BROKEN_LINK = "a broken link"
_MOST_LISTED = 20
_SAVE_COUNTS = "save the counts from one of them as .npz or .mat"
# What HDF5 says of a sound file that it cannot read just now, and what that means.
_OBSTACLES = {
    r"already open for write|lock.*(errno = (11|33|35)\b|unavailable)": (
        "is locked by the program that is writing it; wait until that closes the file, or read a copy"
    ),
    r"unable to (\w+ )?lock|locking disabled": (
        "is on a disk that cannot lock files; set HDF5_USE_FILE_LOCKING=FALSE, or read a copy on another disk"
    ),
    r"required filter|can't open directory|(find|load) plugin|filter.*not registered": (
        "is compressed with an HDF5 filter that is not installed; run pip install hdf5plugin, or where the "
        "filter is installed, h5repack -f GZIP=4 OLD.h5 NEW.h5"
    ),
}


class Coordinate(NamedTuple):
    """The times of the bins, or the wavelengths of the bands."""

    size: int
    unit: str
    load: Callable[[], np.ndarray]


class Variable(NamedTuple):
    """An array that has not been loaded yet.

    Attributes:
        kind: "numbers", "sparse", "cells", "text", or words for what it is instead.
        load: Gives a masked array if the file marks any value as missing.
        names: Those of its axes, if the file gives any; empty for an axis whose name is not known.
        part: Loads what an index selects, if the format allows that.
        coordinates: Those of the axes "bin" and "band", if it has them.
        bin_width: Its own attribute.
        unit: Its own attribute, or "".
        dimensions: The file's own names for its axes, if it gives any.
        run: Loads the first axis from one place up to another, in a format that is quick only from front to back.
        identity: Shared by the names that links give to one array.
    """

    shape: tuple[int, ...]
    kind: str
    load: Callable[[], Any]
    itemsize: int = 8
    names: tuple[str, ...] = ()
    part: Callable[[Any], np.ndarray] | None = None
    coordinates: Mapping[str, Coordinate] = MappingProxyType({})
    bin_width: Any = None
    identity: Hashable = None
    unit: str = ""
    dimensions: tuple[str, ...] = ()
    run: Callable[[int, int], np.ndarray] | None = None

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * self.itemsize * (self.kind != "sparse")

    @property
    def axes(self) -> int:
        """The number of axes longer than one."""
        return sum(size > 1 for size in self.shape)


def unreadable(kind: str) -> Variable:
    """Something that is only listed. It has no shape, so it is never taken for the counts."""
    return Variable((), kind, lambda: None)


class Contents(NamedTuple):
    """
    Attributes:
        order: How the writing program flattens an image: row by row ("C"), or column by column ("F").
        cropped: Whether these are only some of the file's pixels.
        unlisted: Further names that may be asked for, but are never chosen or offered.
        photons: Those of some of its frames, if they have been read; the variables then only describe them.
    """

    path: Path
    variables: dict[str, Variable]
    order: Literal["C", "F"]
    cropped: bool = False
    unlisted: Mapping[str, Variable] = {}
    photons: "Scan | None" = None

    def __fspath__(self) -> str:
        return str(self.path)

    def variable(self, name: str) -> Variable:
        """The name may end in an index, or be an index alone where there is one variable."""
        if found := self.variables.get(name) or self.unlisted.get(name):
            return found
        whole, index = split_index(name)
        whole = next(iter(self.variables)) if index and not whole and len(self.variables) == 1 else whole
        if whole not in self.variables:
            raise InputError(f"{self.path} has no variable {whole or name!r}; choose from: {self.listing()}")
        if (found := self.variables[whole]).kind not in ("numbers", "sparse", "cells"):
            return found
        return _selected(self.path, found, parse_index(name, found.shape))

    def load(self, name: str, wanted: str = "numbers") -> np.ndarray:
        """Missing numbers are NaN."""
        values = self.load_masked(name, wanted)
        return unmasked(values) if wanted == "numbers" else values

    def load_masked(self, name: str, wanted: str = "numbers") -> np.ndarray:
        variable = self.variable(name)
        if variable.kind.startswith(BROKEN_LINK):
            raise InputError(
                f"{name!r} in {self.path} is {variable.kind}; put that in place, or mend the link"
            )
        if variable.kind != wanted:
            form = (
                "char array or cellstr"
                if (wanted, self.order) == ("text", "F")
                else f"plain array of {wanted}"
            )
            raise InputError(f"{name!r} in {self.path} holds {variable.kind}; save it as a {form}")
        check_memory(self.path, variable.bytes)
        with reading(self.path):
            return variable.load()

    def distinct(self, names: Iterable[str]) -> list[str]:
        """One name for each array: one under which its axes are named, if there is such."""
        found: dict[Hashable, str] = {}
        for name in names:
            key = self.variables[name].identity or name
            if key not in found or (self.variables[name].names and not self.variables[found[key]].names):
                found[key] = name
        return list(found.values())

    def get(self, name: str, wanted: str = "numbers") -> np.ndarray | None:
        return self.load(name, wanted) if name in self.variables else None

    def listing(self, names: list[str] | None = None) -> str:
        def describe(name: str) -> str:
            shape, kind = self.variables[name][:2]
            return f"{name} ({' x '.join(map(str, shape)) or 'one value'}{f', {kind}' * (kind != 'numbers')})"

        return some_of(list(map(describe, names or self.variables))) or "(it is empty)"


def _selected(path: Path, whole: Variable, index: Index) -> Variable:
    """An axis that is given one number is dropped."""
    kept = {at: entry for at, entry in enumerate(index) if isinstance(entry, slice)}
    shape = tuple(entry.stop - entry.start for entry in kept.values())
    filled_in = whole.kind == "sparse" and len(shape) < 2

    def load() -> Any:
        if whole.part:
            return whole.part(index)
        check_memory(path, whole.bytes)
        if whole.kind != "sparse":
            return whole.load().reshape(whole.shape)[(*index, ...)]
        matrix = whole.load().tocsc()
        matrix.check_format()
        block = matrix[tuple(x if isinstance(x, slice) else slice(x, x + 1) for x in index)]
        return block.toarray().reshape(shape) if filled_in else block

    def narrowed(axis: str, coordinate: Coordinate) -> Coordinate:
        at = whole.names.index(axis) if axis in whole.names else None
        span = slice(None) if at is None else index[at]
        return coordinate._replace(load=lambda: np.atleast_1d(coordinate.load()[span]))

    part = whole.part
    return whole._replace(
        shape=shape,
        kind="numbers" if filled_in else whole.kind,
        load=load,
        names=tuple(whole.names[at] for at in kept) if whole.names else (),
        dimensions=tuple(whole.dimensions[at] for at in kept) if whole.dimensions else (),
        run=None,
        part=(lambda inner: part(within(index, inner))) if part else None,
        coordinates={axis: narrowed(axis, x) for axis, x in whole.coordinates.items()},
    )


def unmasked(values: np.ndarray) -> np.ndarray:
    return np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values


def kind_of(dtype: np.dtype) -> str:
    if dtype.kind in "UT":
        return "text"
    if dtype.hasobject:
        return "pickled objects, which are never loaded"
    return "numbers" if dtype.kind in "biuf" else f"values of type {dtype}"


def some_of(items: list[str]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + f", and {more:,} more" * (more > 0)


def check_memory(path: Path, size: int) -> None:
    """Refuse such an array before it is allocated."""
    if not fits_in_memory(size):
        raise InputError(
            f"{path} claims an array of {size / 1e9:.3g} GB, over half of this machine's memory; if it is not "
            "damaged, store it in HDF5 or Zarr, which `lidar-ppl fit` reads in tiles (see docs/large-scans.md)"
        )


@contextmanager
def unlogged(package: str) -> Iterator[None]:
    """Keeps a library's remarks on harmless tags off the terminal. A handler of the user's still gets them."""
    logger, handler = logging.getLogger(package), logging.NullHandler()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


@contextmanager
def reading(path: Path, remedy: str = _SAVE_COUNTS) -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into one clear error.

    Args:
        remedy: What to do if the file is sound.
    """
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"cannot read {path}: permission denied; make it readable") from error
    except Exception as error:
        detail = str(error) or type(error).__name__
        for symptom, meaning in _OBSTACLES.items():
            if re.search(symptom, detail.replace(str(path), ""), re.IGNORECASE):
                raise InputError(f"{path} {meaning}") from error
        raise InputError(
            f"cannot read {path} ({detail}); if it is cut off or damaged, copy or export it again, and if other "
            f"programs open it, {remedy}"
        ) from error


def is_zarr(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zgroup", ".zarray"))


def existing(source: str | os.PathLike[str], wanted: str) -> Path:
    path = Path(source).expanduser()
    if not os.path.isfile(path) and not is_zarr(path):
        problem = "is a folder" if os.path.isdir(path) else "does not exist"
        raise InputError(f"{path} {problem}; give the path of {wanted}")
    return path


def damaged(path: Path, detail: str) -> InputError:
    return InputError(f"{path} is cut off or damaged ({detail}); copy or export it again")
