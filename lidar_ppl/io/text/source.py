"""The text of a file, handed out in blocks of whole lines that know their line numbers."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.memory import require_memory
from lidar_ppl.io.arrays.variables import reading

BLOCK = 2**14  # letters
_FURTHER_LINES = re.compile(r"(?:\n*[^\n]+){0,8}\n?")  # so that a block of a very wide table has several rows
_BYTES_PER_LETTER = 8  # of memory, for the text and the numbers in it
# A table has too few words to tell other code pages from these, or UTF-16 from ASCII.
_NARROW = ["ascii", "utf_8", "cp1252", "latin_1"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_PLAIN = {ord("−"): ord("-")} | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # full-width forms
_THOUSANDS = re.compile(
    r"(?<=\d)[\xa0\u2009\u202f'’](?=\d{3}(?!\d))"
)  # unlike a comma, these are unambiguous


class Text(NamedTuple):
    """All or part of a file, whose lines end in a line feed.

    Attributes:
        notes: What was assumed in order to decode it.
        first: The number that its first line has in the file.
    """

    path: Path
    content: str
    notes: tuple[str, ...] = ()
    first: int = 1

    def part(self, start: int, stop: int | None = None) -> "Text":
        """Return the letters from `start` up to `stop`."""
        first = self.first + self.content.count("\n", 0, start)
        return self._replace(content=self.content[start:stop], first=first)

    def blocks(self, size: int = BLOCK) -> Iterator["Text"]:
        """Yield at least one run of whole lines. Each but the last has `size` letters and a few lines more."""
        start, first = 0, self.first
        while True:
            further = _FURTHER_LINES.match(self.content, start + size)
            assert further
            block = self.content[start : further.end()]
            yield self._replace(content=block, first=first)
            start, first = further.end(), first + block.count("\n")
            if start == len(self.content):
                return

    def head(self) -> "Text":
        """Return enough of the first lines to hold any title."""
        return next(self.blocks(4 * BLOCK))

    def plain(self) -> str:
        """Return the content with ASCII digits and signs, and with no spaces or apostrophes between thousands."""
        if self.content.isascii() and "'" not in self.content:
            return self.content
        return _THOUSANDS.sub("", self.content.translate(_PLAIN))

    def lines(self) -> dict[int, str]:
        """Return the plain lines by their numbers."""
        return dict(enumerate(self.plain().split("\n"), self.first))


def open_text(path: Path) -> Text:
    from charset_normalizer import from_bytes

    require_memory(
        _BYTES_PER_LETTER * path.stat().st_size,
        f"reading {path} as text",
        "cut it into parts, or save the numbers as HDF5 or Zarr",
    )
    with reading(path):
        raw = path.read_bytes()
    # Rows of numbers and signs look like a mess beside prose, so no threshold applies.
    found = from_bytes(raw, cp_isolation=_WIDE if 0 in raw else _NARROW, threshold=float("inf")).best()
    if found is None or "\0" in (content := str(found)):
        raise InputError(f"{path} is neither text nor any format that can be read; save it as CSV or .npz")
    notes = []
    if not found.encoding.startswith(("ascii", "utf")):
        notes.append(f"{path.name} is not UTF-8, so it was read as Western European text ({found.encoding})")
    return Text(path, content.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"), tuple(notes))
