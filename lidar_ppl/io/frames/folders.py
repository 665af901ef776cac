"""Chooses the frames among the files of a folder, or among those that a pattern such as `frame_*.npy` matches."""

import fnmatch
import glob
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.variables import is_zarr, some_of
from lidar_ppl.io.frames.file_names import in_order, series_of
from lidar_ppl.io.frames.stack import Numbers

# Where frames come with sidecar files, these endings are the frames', with the likeliest first.
_RANKS = (
    (".npy", ".npz", ".mat", ".h5", ".hdf5", ".nxs", ".nc", ".nc4", ".zarr", ".ptu", ".phu", ".sdt"),
    (".tif", ".tiff", ".bin"),
    (".csv", ".tsv", ".txt", ".dat", ".asc", ".json"),
)
_NEVER_FRAMES = (
    ".png",
    ".jpg",
    ".jpeg",
    ".bmp",
    ".yml",
    ".yaml",
    ".xml",
    ".toml",
    ".ini",
    ".log",
    ".md",
    ".set",
)
_AUXILIARY = re.compile(
    r"(?<![a-z])(darks?|dcr|irf|response|background|bg|mask|flat|calib(ration)?|ref(erence)?|instrument|guide|truth"
    r"|meta(data)?|mean|sum|average|readme)(?![a-z])"
)


class FrameFiles(NamedTuple):
    """The files in the order of their frames.

    Attributes:
        numbers: The frames' own, or else their places. A gap is of frames that were dropped.
        counted: Whether the names gave those numbers.
        series: A pattern for each series, if the folder holds several that are numbered side by side.
    """

    files: list[Path]
    numbers: Numbers
    counted: bool
    notes: list[str]
    series: list[str]


def is_folder_of_frames(path: Path) -> bool:
    """Return whether it is a folder, or a pattern of files."""
    return is_pattern(path) or (path.is_dir() and not is_zarr(path))


def is_pattern(path: Path) -> bool:
    return bool(re.search(r"[*?]|\[.+\]", path.name)) and not path.exists()


def files_of(source: Path) -> list[Path]:
    """Return all files and Zarr stores in a folder, or that match a pattern in any case, except hidden ones."""
    if is_pattern(source):
        found: Iterable[Path] = source.parent.iterdir() if source.parent.is_dir() else ()
        found = (x for x in found if fnmatch.fnmatchcase(x.name.lower(), source.name.lower()))
    else:
        found = source.iterdir()
    return sorted(x for x in found if (x.is_file() or is_zarr(x)) and not x.name.startswith("."))


def frame_files(source: Path, taken: Collection[Path]) -> FrameFiles:
    """`taken` are files that are known to hold something else."""
    every = [file for file in files_of(source) if file not in taken]
    if not every:
        problem = "matches no files" if is_pattern(source) else "is a folder with no frames in it"
        raise InputError(
            f"{source} {problem}; give a file, a folder of files, or a pattern such as 'frame_*.npy'"
        )
    files = _without_auxiliary(_of_one_format(every))
    series = _numbered_series(files)
    if not is_pattern(source) and sum(map(len, series.values())) > len(files) / 2:
        files = [file for own in series.values() for file in own]
    order, numbers = in_order([file.stem for file in files])
    notes = []
    if others := sorted(set(every) - set(files)):
        notes.append(
            f"left out {some_of([x.name for x in others])}, since the frames are named otherwise (a pattern such as "
            f"'{_pattern(files[0])}' chooses the files)"
        )
    several = len(series) > 1 and not is_pattern(source)
    patterns = [_pattern(own[0]) for own in series.values()] if several else []
    places = np.arange(len(files)) if numbers is None else numbers
    return FrameFiles([files[at] for at in order], places, numbers is not None, notes, patterns)


def _grouped(files: list[Path], key: Callable[[Path], str]) -> dict[str, list[Path]]:
    groups = defaultdict(list)
    for file in files:
        groups[key(file)].append(file)
    return groups


def _of_one_format(files: list[Path]) -> list[Path]:
    """Among the endings that are about equally common, take the likeliest format, and then the most bytes."""
    files = [file for file in files if file.suffix.lower() not in _NEVER_FRAMES] or files
    groups = _grouped(files, lambda file: file.suffix.lower().replace(".tiff", ".tif"))
    sizes = {
        ending: max(map(len, _numbered_series(own).values()), default=0) for ending, own in groups.items()
    }
    if not any(sizes.values()):
        sizes = {ending: len(own) for ending, own in groups.items()}

    def merit(ending: str) -> tuple[bool, int, int]:
        rank = next((at for at, endings in enumerate(_RANKS) if ending in endings), len(_RANKS))
        return sizes[ending] > max(sizes.values()) / 2, -rank, sum(x.stat().st_size for x in groups[ending])

    return groups[max(groups, key=merit)]


def _without_auxiliary(files: list[Path]) -> list[Path]:
    """A word such as dark marks a calibration file, unless all the numbered files have such a word."""
    words = {file: {match[0] for match in _AUXILIARY.finditer(file.stem.lower())} for file in files}
    numbered = [file for own in _numbered_series(files).values() for file in own]
    shared = set.intersection(*(words[file] for file in numbered or files))
    return [file for file in files if words[file] <= shared] or files


def _numbered_series(files: list[Path]) -> dict[str, list[Path]]:
    """Return the groups of files whose names differ only in their numbers."""
    return {name: own for name, own in _grouped(files, lambda x: series_of(x.stem)).items() if len(own) > 1}


def _pattern(file: Path) -> str:
    return re.sub(r"\d+([-_.,:]\d+)*", "*", glob.escape(file.stem)) + file.suffix
