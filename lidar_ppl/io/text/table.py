"""Tables of numbers in text files, as instruments, spreadsheets and people write them."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lidar_ppl.io.arrays.variables import existing, some_of
from lidar_ppl.io.text.body import Body, Words
from lidar_ppl.io.text.cells import Cells, find_cells, is_numeric
from lidar_ppl.io.text.header import find_header, with_unit
from lidar_ppl.io.text.headings import holds_times, number_in, role_of
from lidar_ppl.io.text.source import BLOCK, Text, open_text

_TRUTH = re.compile(r"(?<![^\s,;|\"])(?:(true)|false)(?=[ \"]*(?:[\n\t,;|]|$|true|false))", re.IGNORECASE)
_FEWEST_ROWS = 4  # that show how a table is written


class Table(NamedTuple):
    """`names` is the row above the numbers, if it has a cell for each column. A missing value is NaN.

    Attributes:
        words: The columns of text, each with its heading.
    """

    names: list[str] | None
    values: Float[np.ndarray, "row column"]
    notes: tuple[str, ...]
    units: list[str] | None = None
    words: tuple[tuple[str, Words], ...] = ()

    @property
    def headings(self) -> list[str]:
        """Each column's name with its unit."""
        blank = [""] * self.values.shape[1]
        return list(map(with_unit, self.names or blank, self.units or blank))


def read_table(source: str | Path) -> Table:
    """Read a small table, in which True and False count as 1 and 0."""
    text = open_text(existing(source, "a text file"))
    return parse_table(
        text._replace(content=_TRUTH.sub(lambda found: "1" if found[1] else "0", text.content))
    )


def parse_table(text: Text) -> Table:
    """Titles, comments and blank rows are skipped, and columns of text set aside. Text among numbers is refused."""
    path = text.path
    cells, blocks = _first_rows(text)
    header = find_header(path, cells)
    body = Body(path, cells, header)
    for block in blocks:
        body.add(block)

    names, words = header.names, body.words()
    unfilled = [at for at, name in names.items() if name and at not in body.filled and at not in words]
    # An empty column of counts or times is kept, so that it is refused as such.
    needed = [at for at in unfilled if role_of(names[at]) or holds_times(names[at]) or number_in(names[at])]
    used = sorted([*body.filled, *needed])
    named = any(name for at, name in names.items() if at >= used[-1])
    notes = [*text.notes, *body.notes]
    if words:
        notes.append(f"{path.name}: skipped the columns of text")
    if named and (empty := [names[at] for at in unfilled if at not in needed]):
        notes.append(f"{path.name}: skipped the empty columns {some_of(empty)}")
    if body.footer:
        notes.append(f"{path.name}: skipped the text from line {body.footer[0]} on")
    return Table(
        [names[at] for at in used] if named else None,
        body.values(used),
        tuple(notes),
        [header.units.get(at, "") for at in used] if header.units else None,
        tuple((names.get(at, "") if named else "", column) for at, column in words.items()),
    )


def _first_rows(text: Text) -> tuple[Cells, Iterator[Text]]:
    """Return the cells of the first block, and the other blocks.

    A short text is one block, so that all of it is evidence of how it is written. Long titles need large blocks too.
    """
    large = 8 * BLOCK
    for size in (BLOCK, large, 8 * large)[len(text.content) <= large :]:
        blocks = text.blocks(size)
        cells = find_cells(text.path, next(blocks).lines())
        rows = (row for line, row in cells.bare().items() if not cells.rows[line][0].startswith("#"))
        if len(text.content) <= size or sum(map(is_numeric, rows)) >= _FEWEST_ROWS:
            break
    return cells, blocks
