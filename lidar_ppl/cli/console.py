"""What the commands print."""

import shutil
import sys
import textwrap
from typing import TYPE_CHECKING

from lidar_ppl._util.errors import plain

if TYPE_CHECKING:
    from lidar_ppl.measurement.scan import Scan

_MARGIN = 9


def say(label: str, text: str) -> None:
    """A labelled line, wrapped only for a terminal."""
    width = max(shutil.get_terminal_size().columns, 40) if sys.stdout.isatty() else sys.maxsize
    wrapper = textwrap.TextWrapper(
        width, label.ljust(_MARGIN), " " * _MARGIN, break_long_words=False, break_on_hyphens=False
    )
    print(wrapper.fill(plain(text)), flush=True)


def describe(scan: "Scan", source: str) -> None:
    size, unit = (
        (f"{scan.cols:,} segments, {scan.photons:,} photons", "segment") if scan.profile else (scan, "pixel")
    )
    say("Read", f"{source}: {size} ({scan.photons / (scan.rows * scan.cols):,.1f} a {unit})")
    for note in (
        *scan.notes,
        *(scan.response.notes if scan.response else ()),
        *[scan.medium] * (not scan.profile),
    ):
        say("Assumed", note)
