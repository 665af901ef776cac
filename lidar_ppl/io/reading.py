"""From a file to a scan."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.containers import from_contents, one_value
from lidar_ppl.io.arrays.recordings import Choice, Curve
from lidar_ppl.io.arrays.variables import Contents
from lidar_ppl.io.auxiliary.pixel_maps import instrument_from, pixel_maps, word_or_array
from lidar_ppl.io.auxiliary.responses import on_bins_of, read_response
from lidar_ppl.io.auxiliary.spectra import parse_wavelengths, with_endmembers
from lidar_ppl.io.formats import Source, open_any, open_file, split_address
from lidar_ppl.io.frames.arrays import stack_among, states_frames
from lidar_ppl.io.profiles import TRACK_FLAGS, from_track, refuse_flags
from lidar_ppl.io.tracks import data_frames
from lidar_ppl.io.tracks.beams import SeveralBeamsError
from lidar_ppl.io.tracks.tables import track_among
from lidar_ppl.measurement.calibrated import Instrument, PixelMaps
from lidar_ppl.measurement.calibration.response import estimate_response
from lidar_ppl.measurement.classes import Classes
from lidar_ppl.measurement.corrections import correct, without_pixels
from lidar_ppl.measurement.dark_level import ADDED_BACK
from lidar_ppl.measurement.endmembers import Endmembers
from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.selection import Selection
from lidar_ppl.measurement.track import Track
from lidar_ppl.measurement.units import parse_span


def read(
    path: Source,
    *,
    var: str | None = None,
    irf: str | os.PathLike[str] | Response | ArrayLike | None = None,
    irf_fwhm: str | float | None = None,
    irf_fit: str | None = None,
    irf_bin_width: str | float | None = None,
    keep_irf: bool = False,
    bin_width: str | float | None = None,
    wavelengths: str | os.PathLike[str] | ArrayLike | None = None,
    endmembers: str | os.PathLike[str] | Mapping[str, ArrayLike] | ArrayLike | None = None,
    classes: str | os.PathLike[str] | Classes | None = None,
    axes: str | Sequence[str] | None = None,
    pixels: str | Sequence[int] | None = None,
    channel: int | None = None,
    frames: int | str | tuple[int | None, int | None] | None = None,
    gate: str | tuple[int | str | None, int | str | None] | None = None,
    rebin: int = 1,
    reversed: bool = False,
    periodic: bool = False,
    pulses: int | None = None,
    exclude: str | Sequence[Any] | None = None,
    mask: str | os.PathLike[str] | ArrayLike | None = None,
    background_shape: str | os.PathLike[str] | ArrayLike | None = None,
    crop: str | Sequence[slice | tuple[int | None, int | None]] | None = None,
    bin_pixels: int | str | tuple[int, int] = 1,
    thin: float | None = None,
    thin_seed: int | None = None,
    instrument: str | os.PathLike[str] | Instrument | None = None,
    time_offsets: str | os.PathLike[str] | ArrayLike | None = None,
    dark_counts: str | os.PathLike[str] | ArrayLike | None = None,
    bin_widths: str | os.PathLike[str] | ArrayLike | None = None,
    time_zero: str | os.PathLike[str] | float | tuple[int | str, int | str] | ArrayLike | None = None,
    dead_time: str | float | None = None,
    period: str | float | None = None,
    refractive_index: float | None = None,
    segment: str | float | None = None,
    beam: str | None = None,
    along_track: str | tuple[str | float | None, str | float | None] | None = None,
    latitudes: str | tuple[float, float] | None = None,
    heights: str | tuple[str | float, str | float] | None = None,
    no_photon: float | str | None = None,
    guide: str | os.PathLike[str] | ArrayLike | None = None,
    electronics_dead_time: str | float | None = None,
    dark_level: str | os.PathLike[str] | ArrayLike | None = None,
    bbox: str | Sequence[float] | None = None,
) -> Scan:
    """Read a file in any format of docs/formats.md. What is given here overrides what the file says.

    Args:
        path: The file; or photons along a track in a pandas or GeoPandas data frame or an xarray Dataset, as
            SlideRule and icepyx return them.
        var: The variable that holds the counts, or cells of arrival times, where several could; or the column of a
            track's heights.
        irf: The instrument's response: "FILE[:VAR]", an array, or "auto" to estimate it. A raw one is cleaned.
        irf_fwhm: Instead of `irf`, the width of a Gaussian response, such as "60ps".
        irf_fit: "four-piece" replaces the histogram `irf` by a smooth curve that is fitted to it.
        irf_bin_width: The width of the bins of `irf`, if they are not the scan's and its file does not say so.
        keep_irf: Fit with the response as it is given, and do not refine it from the scene.
        bin_width: Such as "2ps". For arrival times, the length of a tick.
        wavelengths: Of the bands, in nm: numbers, "500:820" for even steps, or "FILE[:VAR]".
        endmembers: A CSV file of named reflectances by wavelength; or photons, as `Scan.with_instrument` takes them.
        classes: A file with `class_shape` and `class_rate`, or the priors themselves.
        axes: The order of the counts' axes, such as "bin,row,col". An axis "frame" is summed, and an
            axis "photon" lists arrival times.
        pixels: The image size of a matrix of pixels × bins, such as "256x256". "1x1" sums a .ptu image.
        channel: Keep this band, detector, curve or block alone, counting from 0.
        frames: Of a file with frames, the one frame to keep, or those from A up to B. They are summed.
        gate: Keep the bins from A up to B: "A:B" or (A, B), in bins or as times.
        rebin: Merge this many bins into one.
        reversed, periodic, pulses, exclude, mask, background_shape: See `correct`. The last two may be "FILE[:VAR]",
            and a mask also a picture or a table of text.
        crop: Keep these rows and columns: "A:B,C:D", or two slices or pairs. A mask is of the whole image.
        bin_pixels: Sum blocks of pixels with this side, or of "ROWSxCOLS", without the hot and the dead ones.
        thin: Keep each photon with this probability, and this share of the dwell.
        thin_seed: Another one makes `thin` keep other photons. The default is 0.
        instrument: What `calibrate` learned, or its file. It overrides the scan's file, and other keywords override it.
        time_offsets, dark_counts, bin_widths, time_zero: See `correct`. Each may be "FILE[:VAR]", and the first
            two also a picture or a table of text.
        dead_time, electronics_dead_time, period: See `correct`.
        dark_level: The counts that were subtracted from each bin, which are added back: a number, a map on (row, col),
            or "FILE[:VAR]".
        refractive_index: The group index of the medium, by which ranges are divided. The default is 1.
        segment: For photons along a track, the length of each column of the profile, in metres or as "5m", the default.
        beam: Of a granule or a table of several beams, such as "gt2l". The default is the one with the most photons.
        along_track: Keep this stretch of a track: "A:B" or (A, B), in metres or with units.
        latitudes: Or keep the stretch between these two, in degrees.
        bbox: Or keep the photons in this box: "W,S,E,N" or four numbers, in degrees. It may cross the date line.
        heights: The window of a profile about the ground, such as "-40m:10m". By default it holds every surface. It
            never reaches beyond the heights that were recorded.
        no_photon: The array holds timestamp frames, with a tick for each pixel, and this code stands for no photon.
            "none" says that it holds counts, although it looks like arrival times.
        guide: A camera image, as `Scan.with_instrument` takes it; or a PNG, JPEG or TIFF file, or "FILE[:VAR]". It is
            of the whole image. "none" leaves out one that the file holds.
    """
    selection = Selection.of(crop, bin_pixels, thin, thin_seed)
    channel = checks.optional(checks.whole(0))("the channel", channel)
    if periodic and gate is not None:
        raise InputError(
            "a gate leaves less than the period that --periodic needs; use --exclude A:B in its place"
        )
    known = instrument_from(instrument)
    choice = Choice(
        var, channel, frames, axes, pixels, bin_width, gate, segment, beam, along_track, latitudes, heights
    )._replace(no_photon=no_photon, reversed=reversed, pulses=pulses, dark_level=_dark_level(dark_level))
    choice = choice._replace(bbox=bbox)
    found = open_any(path, choice)
    path = data_frames.NAME if data_frames.is_data_frame(path) else path
    others = irf, mask, background_shape, time_offsets, dark_counts, bin_widths, time_zero, guide, dark_level
    summed: list[str] = []
    if (
        isinstance(found, Contents)
        and not found.photons
        and states_frames(choice)
        and (stack := stack_among(found, choice, named_within(found, *others)))
    ):
        (found, summed), choice = stack.chosen(frames), choice._replace(**stack.flags, frames=None)
    if isinstance(found, Contents) and not found.photons and (track := track_among(found, choice)):
        found = track
    if isinstance(found, Track):
        timing: dict[str, Any] = {
            "reversed": reversed,
            "periodic": periodic,
            "pulses": pulses,
            "instrument": instrument,
        }
        timing |= {"time_offsets": time_offsets, "bin_widths": bin_widths, "time_zero": time_zero}
        timing |= {"dead_time": dead_time, "period": period, "refractive_index": refractive_index}
        timing |= {"electronics_dead_time": electronics_dead_time}
        refuse_flags(Path(path), timing, "whose photons have heights and no times")
        refuse_flags(Path(path), {"guide": guide}, "which is a track and no image")
        found = from_track(Path(path), found, choice, irf, irf_fwhm, irf_bin_width)
    else:
        refuse_flags(Path(path), {x: getattr(choice, x) for x in TRACK_FLAGS}, "which holds no track")
    contents = found if isinstance(found, Contents) else Contents(Path(path), {}, "C")
    if isinstance(found, Scan):
        scan = found.with_instrument(bin_width=bin_width)
    else:
        scan = from_contents(found, choice, named_within(found, *others), known.bin_width if known else None)
    if dark_level is not None and not any(note.startswith(ADDED_BACK) for note in scan.notes):
        refuse_flags(Path(path), {"dark_level": dark_level}, "which holds no array or table of counts")
    scan = scan.with_instrument(refractive_index=refractive_index).replace(notes=(*summed, *scan.notes))
    given: dict[str, Any] = {
        "mask": mask,
        "time_offsets": time_offsets,
        "dark_counts": dark_counts,
        "guide": guide,
    }
    given["instrument"] = instrument if isinstance(instrument, PixelMaps) else known
    maps = pixel_maps(contents, (scan.rows, scan.cols), given)
    if known:
        scan = scan.replace(bin_width=scan.bin_width or known.bin_width)
        known.check_axis(scan, reversed)
    calibrated = known.response if known and irf is None and irf_fwhm is None else None

    estimated = isinstance(irf, str) and irf == "auto"
    if irf is None and irf_fwhm is None and not calibrated and "irf" in contents.variables:
        irf = _stored_response(contents)
    if irf is None or estimated or isinstance(irf, Response):
        if irf_bin_width is not None or (estimated and irf_fwhm is not None):
            raise InputError(
                "--irf-bin-width needs a response's histogram, and --irf auto needs no width; drop one"
            )
        scan = scan.with_instrument(
            irf=irf if isinstance(irf, Response) else None, irf_fwhm=irf_fwhm, irf_fit=irf_fit
        )
    else:
        raw = read_response(irf) if isinstance(irf, str | os.PathLike) else Curve(np.asarray(irf))
        scan = scan.with_instrument(
            irf=on_bins_of(scan, raw, irf_bin_width, irf_fit, reversed), irf_fwhm=irf_fwhm
        )
    scan = _with_spectra(scan, contents, wavelengths, endmembers)
    scan = scan.with_instrument(classes=_classes(contents, classes))
    if channel is not None and found is contents:
        scan = scan.band(channel)

    scan, maps = selection.cropped(scan, maps)
    scan = _with_calibration(scan.replace(guide=maps.guide), maps.instrument)
    if calibrated:
        scan = scan.replace(response=calibrated.flipped() if reversed else calibrated)
    pile_up: dict[str, Any] = {"pulses": pulses, "dead_time": dead_time, "period": period}
    pile_up["electronics_dead_time"] = electronics_dead_time
    if gate is not None and pulses is not None and "window" in scan.settled:
        scan, pile_up = _gated_after_pile_up(scan, gate, reversed, pile_up)
    bin_widths = word_or_array(bin_widths, "bin_widths", 1)
    if bin_widths is None:
        widths = known.widths_in(scan) if known else None
        bin_widths = contents.get("bin_widths") if widths is None else widths
    scan = correct(
        scan,
        reversed=reversed,
        **pile_up,
        exclude=exclude,
        mask=maps.mask,
        background_shape=word_or_array(background_shape, "background_shape", 1, "flat", "learn"),
        periodic=periodic,
        keep_irf=keep_irf,
        bin_widths=bin_widths,
        time_offsets=maps.delays,
        dark_counts=maps.dark_counts,
        time_zero=known.time_zero if known and time_zero is None else _time_zero(time_zero),
    )
    # A calibrated response was measured on corrected photons, so it needs no widening.
    scan = scan.replace(response=calibrated or scan.response)
    scan = known.with_ranges(scan, bool(calibrated)) if known else scan
    if gate is not None and "window" not in scan.settled:
        scan = scan.gate(*parse_span(gate, "the gate"))
    scan = selection.reduced(scan if rebin == 1 else scan.rebin(rebin))
    return scan.replace(response=estimate_response(scan)) if estimated else scan


def beams_in(path: Path, flags: Mapping[str, Any]) -> dict[str, bool]:
    """Return the names of the beams that a flag such as --beam all stands for, and whether each has photons."""
    choice = Choice(*map(flags.get, Choice._fields))
    try:
        found = open_any(path, choice)
        track = track_among(found, choice) if isinstance(found, Contents) and not found.photons else found
    except SeveralBeamsError as several:
        return {name: photons > 0 for name, photons in several.photons.items()}
    if not isinstance(track, Track) or not track.beam:
        raise InputError(f"--beam has no meaning for {path}, which holds no beams; drop it")
    return {track.beam: bool(track.along.size)}


def named_within(contents: Contents, *addresses: Any) -> set[str]:
    """The variables of this file that other flags name."""
    parts = (split_address(address) for address in addresses if isinstance(address, str | os.PathLike))
    return {
        name for file, name in parts if name and Path(file).expanduser().resolve() == contents.path.resolve()
    }


def _gated_after_pile_up(
    scan: Scan, gate: Any, backwards: bool, pile_up: dict[str, Any]
) -> tuple[Scan, dict[str, Any]]:
    """Give the detector all arrival times, since a photon outside the gate also blinds it, and then gate.

    The other corrections refer to the gate's ticks, so the scan is returned in the file's direction of time. With it
    come the keywords of `pile_up` that `correct` must apply again once it has turned the scan.
    """
    span = parse_span(gate, "the gate")
    if not backwards:
        return correct(scan, **pile_up).gate(*span), {}

    def turned(scan: Scan) -> Scan:
        return scan.with_bins(np.arange(scan.bins)[::-1, None])

    plain = scan.gate(*span)
    low = 2 * scan.start + scan.bins - plain.start - plain.bins
    gated = correct(turned(scan), **pile_up).gate(low, low + plain.bins)
    notes = plain.notes if gated.detector else (*plain.notes, *gated.notes[len(scan.notes) : -1])
    scan = turned(gated.replace(detector=None)).replace(start=plain.start, notes=notes)
    return scan, pile_up if gated.detector else {}


def _dark_level(given: Any) -> Any:
    try:
        return float(given) if isinstance(given, str) else word_or_array(given, "dark_level", 2)
    except ValueError:
        return word_or_array(given, "dark_level", 2)


def _stored_response(contents: Contents) -> Any:
    """One that `convert` wrote is clean, and says where its depth is marked."""
    values = contents.load("irf")
    if "irf_peak" not in contents.variables:
        return values
    peak = checks.number(0, values.shape[-1])("irf_peak", one_value(contents, "irf_peak"))
    clean = Response.from_histogram(values, clean=True)
    return clean.replace(peak=min(int(peak), values.shape[-1] - 1), offset=peak % 1)


def _with_calibration(scan: Scan, instrument: Instrument | None) -> Scan:
    if instrument is None:
        return scan
    if bad := instrument.bad_pixels.sum():
        scan = without_pixels(scan, instrument.bad_pixels).noting(
            f"left out the instrument's {bad:,} bad pixels (--mask none keeps them)"
        )
    return scan if instrument.dark_rate is None else scan.replace(dark_rate=instrument.dark_rate)


def _time_zero(given: Any) -> Any:
    """Text is a file if there is one or it has an ending, and else a bin, a time or a span."""
    if not isinstance(given, str | os.PathLike):
        return given
    if Path(split_address(given)[0]).expanduser().exists() or re.search(r"\.[a-zA-Z]", str(given)):
        return read_response(given).values
    try:
        return float(str(given))
    except ValueError:
        return str(given)


def _with_spectra(scan: Scan, contents: Contents, wavelengths: Any, endmembers: Any) -> Scan:
    if isinstance(wavelengths, str | os.PathLike):
        wavelengths = parse_wavelengths(wavelengths, scan.bands)
    scan = scan.with_instrument(
        wavelengths=contents.get("wavelengths") if wavelengths is None else wavelengths
    )
    if isinstance(endmembers, str | os.PathLike):
        return with_endmembers(scan, endmembers)
    if endmembers is None and "endmembers" in contents.variables:
        endmembers = Endmembers.of(contents.load("endmembers"), contents.get("materials", "text"))
    elif endmembers is None and "reflectances" in contents.variables:
        endmembers = Endmembers.of(contents.load("reflectances"), contents.get("materials", "text"))
        endmembers = endmembers.replace(in_photons=False)
    return scan.with_instrument(endmembers=endmembers)


def _classes(contents: Contents, given: Any) -> Classes | None:
    if isinstance(given, str | os.PathLike):
        contents = open_file(given)
    elif given is not None or not {"class_shape", "class_rate"} & set(contents.variables):
        return given
    return Classes.of(
        contents.load("class_shape"), contents.load("class_rate"), contents.get("class_names", "text")
    )
