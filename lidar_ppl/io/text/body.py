"""Reads the rows of a table, block by block.

The first block is read cell by cell, which shows how the numbers are written. NumPy's compiled reader takes the
others. A block that it cannot read is again read cell by cell, which names the faulty line or learns what is new.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.text.cells import (
    COMMENT,
    Cells,
    Rows,
    first_word,
    is_numeric,
    refuse_split_thousands,
    split_lines,
    word_columns,
)
from lidar_ppl.io.text.header import Header, with_unit
from lidar_ppl.io.text.numbers import NUMBER, Marks, number_with, parse_numbers
from lidar_ppl.io.text.source import Text

Block = Float[np.ndarray, "row column"]


class Words(NamedTuple):
    """A column of words. `which` gives each row's place in `distinct`."""

    distinct: list[str]
    which: Int[np.ndarray, "row"]


class Body:
    """The rows that have been read so far, starting with those of `cells` below the header.

    Attributes:
        filled: The columns that have held a number.
        footer: The first line of text below the last row of numbers, with its first word.
        notes: What was assumed.
    """

    def __init__(self, path: Path, cells: Cells, header: Header) -> None:
        self._path, self._separator, self._header = path, cells.separator, header
        self._blocks: list[Block] = []
        self._codes = {at: _new_codes() for at in cells.worded}  # The blocks hold a number for each word.
        self._marks: Marks = {}
        self._irregular: set[int] = set()  # columns with cells that NumPy cannot convert, such as "" or "0,5"
        self._shortest = math.inf, 0  # the fewest cells in a row, and its line
        self._width = 0
        self.filled: set[int] = set()
        self.footer: tuple[int, str] | None = None
        self.notes: list[str] = []
        rows = {line: row for line, row in cells.rows.items() if line > header.end}
        # If every row has a label such as #1, that sign starts no comment.
        self._has_comments = not all(COMMENT.match(row[0]) for row in rows.values())
        self._add_cells(rows)

    def add(self, text: Text) -> None:
        if self.footer is None and (block := self._compiled(text.plain())) is not None:
            self._blocks.append(block)
            return
        rows = split_lines(self._path, text.lines(), self._separator)
        self._codes |= {at: _new_codes() for at in word_columns(rows) - self.filled - set(self._codes)}
        self._add_cells(rows)

    def values(self, columns: list[int]) -> Block:
        """Return these columns of all rows, with NaN for a missing value."""
        values = np.empty((sum(map(len, self._blocks)), len(columns)), order="F")
        first, wanted = 0, np.array(columns)
        for block in self._blocks:
            part = values[first : first + len(block)]
            part[:] = block.take(wanted, 1, mode="clip")
            part[:, wanted >= block.shape[1]] = np.nan
            first += len(block)
        return values

    def words(self) -> dict[int, Words]:
        """Return the columns that hold any words."""
        return {
            at: Words(
                [word.strip() for word in codes], np.nan_to_num(self.values([at])[:, 0]).astype(np.int32)
            )
            for at, codes in sorted(self._codes.items())
            if len(codes) > 1
        }

    def _compiled(self, text: str) -> Block | None:
        """Return the rows of a block, or None if they hold anything that the earlier ones did not."""
        lines = list(filter(None, text.split("\n")))
        if self._has_comments and "#" in text:
            lines = [line for line in lines if not COMMENT.match(line)]
        if not any(map(str.strip, lines)):
            return None
        # NumPy would take any point for a decimal point.
        doubtful = "." in text and self._marks.get(".", True)
        convert = lru_cache(None)(partial(number_with, self._marks))
        converters: dict[int | str, Callable[[str], Any]] = dict.fromkeys(
            self.filled | self._irregular if doubtful else self._irregular, convert
        )
        converters |= {at: codes.__getitem__ for at, codes in self._codes.items()}
        try:
            block = np.loadtxt(
                lines,
                delimiter=self._separator.strip(" ") or None,
                comments=None,
                quotechar='"',
                converters=converters,
                ndmin=2,
            )
        except ValueError:
            return None
        if len(block) < len(lines) or block.shape[1] < self._width or np.isinf(block).any():
            return None
        present: Bool[np.ndarray, "row column"] = ~np.isnan(block)
        present[:, list(self._codes)] = False
        complete = present.all() or present.any(1).all()
        return block if complete and self.filled.issuperset(np.flatnonzero(present.any(0)).tolist()) else None

    def _add_cells(self, rows: Rows) -> None:
        if not (rows := self._without_text(rows)):
            return
        numbers = {
            line: ["" if at in self._codes else cell for at, cell in enumerate(row)]
            for line, row in rows.items()
        }
        self._check_widths(numbers)
        width, longest = self._width, max(map(len, rows.values()))
        names, units = self._header.names, self._header.units
        columns = [at for at in range(width) if at not in self._codes]
        values, self._marks, notes = parse_numbers(
            self._path,
            {line: [row[at] for at in columns] for line, row in numbers.items()},
            [with_unit(names.get(at, ""), units.get(at, "")) for at in columns],
            self._separator if len(columns) > 1 else "",
            self._marks,
        )
        block = np.full((len(rows), longest), np.nan)
        block[:, columns] = values
        self.filled |= set(np.flatnonzero(~np.isnan(block).all(0)).tolist())
        self._irregular |= set(np.flatnonzero(np.isnan(block).any(0)).tolist())
        self._irregular |= {
            at for row in numbers.values() for at, x in enumerate(row) if "," in x or " " in x
        }
        for at, codes in self._codes.items():
            if at < longest:
                block[:, at] = [codes[row[at] if at < len(row) else ""] for row in rows.values()]
        self._blocks.append(block)
        self.notes += notes

    def _without_text(self, rows: Rows) -> Rows:
        """Return the rows of numbers. Comments and a footer are skipped, and any other text is refused."""
        if self._has_comments:
            rows = {line: row for line, row in rows.items() if not COMMENT.match(row[0])}
        kept = {}
        for line, row in Cells(self._separator, rows, frozenset(self._codes)).bare().items():
            if not is_numeric(row):
                fault = (line, first_word(row))
                self.footer = self.footer or fault
                if NUMBER.fullmatch(row[0]):
                    raise self._text_among_numbers(*fault)
            elif self.footer:
                raise self._text_among_numbers(*self.footer)
            else:
                kept[line] = rows[line]
        return kept

    def _text_among_numbers(self, line: int, word: str) -> InputError:
        return InputError(
            f"line {line} of {self._path} has {word!r} among the numbers; mend it, or delete the line"
        )

    def _check_widths(self, rows: Rows) -> None:
        last = max(at for row in rows.values() for at, cell in enumerate(row) if cell)
        self._width = max(self._width, last + 1)
        self._shortest = min(self._shortest, *((len(row), line) for line, row in rows.items()))
        cells, line = self._shortest
        if cells < self._width:
            refuse_split_thousands(self._path, rows, int(cells), self._separator)
            widest = next((at for at, row in rows.items() if any(row[self._width - 1 :])), None)
            like = f", which line {widest} has" if widest else ""
            raise InputError(
                f"line {line} of {self._path} has {cells} of the table's {self._width} columns{like}; mend it, "
                "or delete it"
            )


def _new_codes() -> dict[str, int]:
    """Return a dictionary that numbers each word when it is first looked up. An empty cell is 0."""
    return defaultdict(count(1).__next__, {"": 0})
