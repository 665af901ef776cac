"""Where the pieces' photons come from. A loader holds paths and not open files, so that it can go to a worker."""

import inspect
import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lidar_ppl._util.errors import InputError, unknown
from lidar_ppl._util.ownership import ours
from lidar_ppl.inference.mcmc.checkpoint import digest
from lidar_ppl.io.arrays.recordings import Choice
from lidar_ppl.io.arrays.variables import fits_in_memory
from lidar_ppl.io.auxiliary.pixel_maps import pixel_maps
from lidar_ppl.io.cropping import Croppable
from lidar_ppl.io.formats import format_of, open_file, split_address
from lidar_ppl.io.frames import folders
from lidar_ppl.io.frames.folders import is_folder_of_frames as is_folder_of_frames
from lidar_ppl.io.reading import named_within, read
from lidar_ppl.io.tracks.tables import names_track
from lidar_ppl.measurement.corrections import OPENED, opened_at, without_pixels
from lidar_ppl.measurement.pixel_grid import PixelGrid
from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.selection import Selection
from lidar_ppl.measurement.time_zero import is_span
from lidar_ppl.measurement.window import Window

Flags = Mapping[str, Any]  # the keywords of `read`
_MOST_PIXELS = 2**20  # that are fitted whole; a fit's memory grows by some kilobytes with each
_MOST_PROFILE_BINS = 2**22  # over all segments; a line is solved on all its bins at once
FILE_FLAGS = (
    *("irf", "mask", "background_shape", "wavelengths", "endmembers", "classes"),
    *("instrument", "time_offsets", "dark_counts", "bin_widths", "time_zero", "guide", "dark_level"),
)


class Settled(NamedTuple):
    """What `read` takes from all the photons, and so must take from the sample for every piece."""

    response: Response | None
    start: int
    acquisition_offset: float | None = None  # a sample from release 0.1 has none

    def timed(self, scan: Scan) -> Scan:
        return (
            scan
            if self.acquisition_offset is None
            else scan.replace(acquisition_offset=self.acquisition_offset)
        )


Loader = Callable[[Settled | None], Scan]


class Image(NamedTuple):
    """What is left of a file's image after any crop and binning. Windows count these pixels."""

    grid: PixelGrid
    loader: Callable[[Window], Loader]

    @property
    def size(self) -> tuple[int, int]:
        return self.grid.size


def is_large(path: Path, flags: Flags) -> bool:
    """Whether it can be read by tile, and had better be."""
    if (found := _croppable(path, flags)) is None:
        return False
    grid, _ = Selection.among(flags).grid(found.size)
    return math.prod(grid.size) > _MOST_PIXELS or not fits_in_memory(found.bytes(open_file(path)))


def is_long(scan: Scan) -> bool:
    """Whether it is a profile that had better be fitted in stretches."""
    return scan.profile is not None and scan.cols * scan.bins > _MOST_PROFILE_BINS


def open_image(path: Path, flags: Flags) -> Image:
    """A file that cannot be read by tile is read whole, once."""
    if (found := _croppable(path, flags)) is None:
        scan = read(path, **flags)
        return Image(scan.pixel_grid(), lambda window: partial(_given, scan.crop(window)))
    maps = pixel_maps(open_file(path), found.size, flags)
    selection = Selection.among(flags)
    grid, notes = selection.grid(found.size)
    selection.cropped_maps(maps, found.size)  # refuses a crop with no pixel left
    noted = found._replace(notes=(*found.notes, *notes))

    def loader(window: Window) -> Loader:
        source = selection.source(window, noted.size)
        own = {**flags, "crop": None, "instrument": maps.within(source)}
        return partial(_read_window, path, own, noted, source, grid)

    return Image(grid, loader)


def list_frames(folder: Path, flags: Flags) -> tuple[dict[Path, Loader], list[str]]:
    found = frame_files(folder, flags)
    return {file: partial(_read_frame, file, file.name, flags) for file in found.files}, found.notes


def frame_files(folder: Path, flags: Flags) -> folders.FrameFiles:
    """Return the frames of a folder or a pattern, without the files that the flags name and without our results."""
    return folders.frame_files(
        folder, {*(file for file, _ in _files_named(flags).values()), *ours(folders.files_of(folder))}
    )


def check_keywords(flags: Flags) -> None:
    keywords = list(inspect.signature(read).parameters)[1:]
    if strange := [flag for flag in flags if flag not in keywords]:
        raise unknown("keyword of read", strange[0], keywords)


def is_learned(flags: Flags) -> bool:
    """Whether `read` takes anything from the photons that must be `Settled` for all frames."""
    return _is_estimated(flags) or bool(flags.get("periodic")) or _has_pulse(flags)


def read_frame(source: os.PathLike[str], name: str, flags: Flags, settled: Settled | None) -> Scan:
    """One of a sequence, all of whose frames count from the same reference pulse."""
    if not (settled and _has_pulse(flags)):
        return _read_frame(source, name, flags, settled)
    scan = _read_frame(source, name, _without_pulse(flags), settled)
    return settled.timed(scan)


def anchored(flags: Flags) -> Flags:
    """With whole paths, since a worker may run in another folder."""
    files = _files_named(flags)
    return {
        **flags,
        **{flag: f"{file}:{name}" if name else str(file) for flag, (file, name) in files.items()},
    }


def fingerprint(path: Path, flags: Flags) -> str:
    """Of the flags, and of the names, sizes and dates of all the files that are read."""
    files = _files_named(flags)
    inputs = sorted(frame_files(path, flags).files) if is_folder_of_frames(path) else [path]
    roots = *inputs, *(file for file, _ in files.values())
    every = (file for root in roots for file in (sorted(root.rglob("*")) if root.is_dir() else [root]))
    facts = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in every if file.is_file()]
    given = {flag: files[flag][1] if flag in files else value for flag, value in flags.items()}
    if "crop" in given:  # a digest sees neither a slice's ends nor where a None stands
        given["crop"] = repr(Selection.among(flags).crop)
    return digest((repr(facts), sorted(given), given))


def _files_named(flags: Flags) -> dict[str, tuple[Path, str | None]]:
    addresses = {
        x: split_address(flags[x]) for x in FILE_FLAGS if isinstance(flags.get(x), str | os.PathLike)
    }
    paths = {flag: (Path(file).expanduser().resolve(), name) for flag, (file, name) in addresses.items()}
    return {flag: address for flag, address in paths.items() if address[0].exists()}


def _croppable(path: Path, flags: Flags) -> Croppable | None:
    if format_of(path) not in ("hdf5", "zarr"):
        return None
    contents, choice = open_file(path), Choice(*map(flags.get, Choice._fields))
    if choice.segment is not None or names_track(contents):
        return None
    return Croppable.of(contents, choice, named_within(contents, *map(flags.get, FILE_FLAGS)))


def _given(scan: Scan, _: Settled | None) -> Scan:
    return scan


def _is_estimated(flags: Flags) -> bool:
    return isinstance(flags.get("irf"), str) and flags["irf"] == "auto"


def _has_pulse(flags: Flags) -> bool:
    """Whether time zero is a span of the scan itself."""
    return is_span(pulse := flags.get("time_zero")) and not _files_named({"time_zero": pulse})


def _without_pulse(flags: Flags) -> Flags:
    spans = flags.get("exclude") or []
    spans = spans.split(",") if isinstance(spans, str) else spans
    return {**flags, "time_zero": None, "exclude": [*spans, flags["time_zero"]]}


def _read_frame(source: os.PathLike[str], name: str, flags: Flags, settled: Settled | None) -> Scan:
    try:
        return _read(source, flags, settled)
    except InputError as error:
        raise InputError(f"in the frame {name}: {error}") from error


def _read_window(
    path: Path, flags: Flags, found: Croppable, window: Window, grid: PixelGrid, settled: Settled | None
) -> Scan:
    """The `flags` hold the window's `PixelMaps`. Its mask may cover all of it, which `read` would refuse."""
    maps = flags["instrument"]
    covered = isinstance(maps.mask, np.ndarray) and maps.mask.all()
    own = {**flags, **found.flags, "instrument": maps._replace(mask="none") if covered else maps}
    if settled and _has_pulse(own):
        own |= _without_pulse(own)  # all tiles count from the sample's
    scan = _read(found.crop(open_file(path), window), own, settled).noting(*found.notes)
    scan = settled.timed(scan) if settled else scan
    scan = scan.replace(grid=None if grid.size == grid.input_size else grid)
    return without_pixels(scan, np.full((scan.rows, scan.cols), covered))


def _read(source: os.PathLike[str], flags: Flags, settled: Settled | None) -> Scan:
    if settled is None:
        return read(source, **flags)
    estimated = _is_estimated(flags)
    later: Flags = {"rebin": 1} if flags.get("periodic") else {}
    own: Flags = {**flags, **later, "irf": None if estimated else flags.get("irf")}
    scan = read(source, **own)
    if later:
        notes = tuple(note for note in scan.notes if not note.startswith(OPENED))
        scan = opened_at(scan.replace(notes=notes), settled.start)
        scan = scan if flags.get("rebin", 1) == 1 else scan.rebin(flags["rebin"])
    return scan.replace(response=settled.response) if estimated else scan
