"""Options that several commands share."""

import ast
import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from lidar_ppl._util.errors import InputError


def option(name: str, metavar: str, help: str, *short: str) -> Any:
    return typer.Option(name, *short, metavar=metavar, help=help)


Input = Annotated[
    Path,
    typer.Argument(
        metavar="INPUT",
        help="A file of photons, or a folder or pattern of frames; see docs/formats.md.",
        readable=False,
    ),
]
Folder = Annotated[Path, option("--out", "DIR", "Folder for result.nc, report.html and the rest.", "-o")]
ModelName = Annotated[
    str,
    option(
        "--model",
        "NAME",
        "See `lidar-ppl models`. auto takes terrain for a track, and surface or layers for an image.",
    ),
]
Settings = Annotated[
    list[str] | None, option("--set", "NAME=VALUE", "An option of the model; may be repeated.")
]
Seed = Annotated[int, option("--seed", "N", "The same seed gives the same result.")]
Irf = Annotated[str | None, option("--irf", "FILE[:VAR]", "The instrument's response; auto estimates it.")]
IrfWidth = Annotated[
    str | None, option("--irf-fwhm", "TIME", "A Gaussian response of this width, as in 60ps.")
]
BinWidth = Annotated[str | None, option("--bin-width", "TIME", "The width of a time bin, as in 2ps.")]

_READING: dict[str, Any] = {
    "irf": Irf,
    "irf_fwhm": IrfWidth,
    "irf_fit": Annotated[str | None, option("--irf-fit", "FORM", "four-piece smooths a noisy response.")],
    "irf_bin_width": Annotated[
        str | None, option("--irf-bin-width", "TIME", "If the response has other bins.")
    ],
    "bin_width": BinWidth,
    "wavelengths": Annotated[
        str | None,
        option("--wavelengths", "NM", "Of the bands: FIRST:LAST, a list with commas, or FILE[:VAR]."),
    ],
    "endmembers": Annotated[
        str | None, option("--endmembers", "FILE", "A CSV of named spectra, for unmixing.")
    ],
    "classes": Annotated[str | None, option("--classes", "FILE", "Holds class_shape and class_rate.")],
    "var": Annotated[
        str | None,
        option("--var", "NAME", "The counts' variable or part of it, Y(:,:,1:50); or a track's heights."),
    ],
    "channel": Annotated[int | None, option("--channel", "N", "One band, detector, curve or block, from 0.")],
    "frames": Annotated[
        str | None, option("--frames", "A:B", "Keep these frames. Only video does not sum them.")
    ],
    "no_photon": Annotated[
        str | None,
        option("--no-photon", "CODE", "The array holds timestamp frames, and this code means no photon."),
    ],
    "pixels": Annotated[str | None, option("--pixels", "ROWSxCOLS", "Image size of a pixels x bins matrix.")],
    "axes": Annotated[
        str | None,
        option("--axes", "NAMES", "Order of the axes, as in bin,row,col; one may be frame or photon."),
    ],
    "gate": Annotated[str | None, option("--gate", "A:B", "Keep this span, in bins or as times (2ns:5ns).")],
    "rebin": Annotated[int | None, option("--rebin", "N", "Merge this many bins into one.")],
    "keep_irf": Annotated[
        bool | None, typer.Option("--keep-irf", help="Do not refine the response from the scene.")
    ],
    "reversed": Annotated[bool | None, typer.Option("--reversed", help="Time runs backwards in the file.")],
    "periodic": Annotated[bool | None, typer.Option("--periodic", help="Returns wrap around the window.")],
    "pulses": Annotated[int | None, option("--pulses", "N", "Laser pulses in a pixel, for pile-up.")],
    "exclude": Annotated[str | None, option("--exclude", "A:B,C:D", "Bins that are spoilt or not recorded.")],
    "mask": Annotated[
        str | None, option("--mask", "FILE[:VAR]", "1 or white for each pixel to leave out; none keeps all.")
    ],
    "background_shape": Annotated[
        str | None, option("--background-shape", "HOW", "flat, learn, or FILE[:VAR].")
    ],
    "crop": Annotated[str | None, option("--crop", "A:B,C:D", "Keep these rows and columns.")],
    "bin_pixels": Annotated[
        str | None, option("--bin-pixels", "N", "Sum blocks of N x N pixels, or of ROWSxCOLS.")
    ],
    "thin": Annotated[float | None, option("--thin", "SHARE", "Keep this share of the photons, at random.")],
    "thin_seed": Annotated[int | None, option("--thin-seed", "N", "Another one keeps other photons.")],
    "instrument": Annotated[str | None, option("--instrument", "FILE", "What `lidar-ppl calibrate` wrote.")],
    "time_offsets": Annotated[
        str | None, option("--time-offsets", "FILE[:VAR]", "Each pixel's delay, in bins.")
    ],
    "dark_counts": Annotated[
        str | None, option("--dark-counts", "FILE[:VAR]", "Those expected in each pixel.")
    ],
    "bin_widths": Annotated[
        str | None, option("--bin-widths", "FILE[:VAR]", "Relative widths of uneven bins.")
    ],
    "time_zero": Annotated[
        str | None,
        option("--time-zero", "WHERE", "A bin or a time; or a reference pulse: A:B, or FILE[:VAR]."),
    ],
    "dead_time": Annotated[
        str | None, option("--dead-time", "TIME", "Of a free-running detector; needs --pulses.")
    ],
    "electronics_dead_time": Annotated[
        str | None, option("--electronics-dead-time", "TIME", "The timer's, if longer than --dead-time.")
    ],
    "dark_level": Annotated[
        str | None,
        option("--dark-level", "LEVEL", "What was subtracted from each bin: a number, or FILE[:VAR]."),
    ],
    "period": Annotated[str | None, option("--period", "TIME", "The laser's, if longer than the window.")],
    "refractive_index": Annotated[
        float | None, option("--refractive-index", "N", "Of the medium: 1.33 for water. The default is 1.")
    ],
    "guide": Annotated[
        str | None, option("--guide", "FILE[:VAR]", "A registered camera image; none leaves out the file's.")
    ],
    "segment": Annotated[
        str | None, option("--segment", "LENGTH", "Cuts photons along a track into a profile, as in 5m.")
    ],
    "beam": Annotated[
        str | None, option("--beam", "NAME", "Of a granule or a table, as in gt2l; or all, strong or weak.")
    ],
    "along_track": Annotated[
        str | None, option("--along-track", "A:B", "Keep this stretch of a track, as in 2km:7km.")
    ],
    "latitudes": Annotated[str | None, option("--latitudes", "A:B", "Or the stretch between these degrees.")],
    "bbox": Annotated[str | None, option("--bbox", "W,S,E,N", "Or the photons in this box, in degrees.")],
    "heights": Annotated[
        str | None, option("--heights", "A:B", "A profile's window about the ground, as in -40m:10m.")
    ],
}


def reads_scan(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the reading flags. Those that were used reach it as the dictionary `reading`."""

    @wraps(command)
    def with_flags(**arguments: Any) -> None:
        flags = {name: arguments.pop(name) for name in _READING}
        command(**arguments, reading={name: value for name, value in flags.items() if value is not None})

    own = [
        parameter for name, parameter in inspect.signature(command).parameters.items() if name != "reading"
    ]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in _READING.items()
    ]
    with_flags.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *added)}
    return with_flags


def parse_settings(settings: list[str] | None) -> dict[str, Any]:
    """NAME=VALUE pairs. A value is a number, true, false, none, a word, or the FILE[:VAR] of a map."""
    from lidar_ppl.io.formats import holds_arrays, read_array

    options: dict[str, Any] = {}
    for setting in settings or []:
        name, _, text = (part.strip() for part in setting.partition("="))
        name = name.replace("-", "_")
        if not name or not text:
            raise InputError(f"--set {setting} is not NAME=VALUE; write it as in --set signal_photons=5")
        if name in options:
            raise InputError(f"{name} is set twice; drop one")
        try:
            options[name] = ast.literal_eval(text.capitalize())
        except (ValueError, SyntaxError):
            options[name] = read_array(text, name, axes=2) if holds_arrays(text) else text
    return options
