"""Cuts lines into cells, and finds from a table's first lines its separator and its columns of words."""

import csv
import re
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.variables import reading
from lidar_ppl.io.text.headings import holds_times, role_of
from lidar_ppl.io.text.numbers import GROUPED, MISSING, NUMBER

_SEPARATORS = ";", "\t", ",", "|", " "
COMMENT = re.compile(r'\s*"?#(?!N/A|[A-Z/0]+[!?])')  # A spreadsheet's errors, such as #DIV/0!, are values.

Rows = dict[int, list[str]]  # each line's cells, by the number of the line


class Cells(NamedTuple):
    """Lines that have been cut at `separator`. The columns in `worded` hold words, such as names or dates."""

    separator: str
    rows: Rows
    worded: frozenset[int] = frozenset()

    def bare(self) -> Rows:
        """Return the rows without their columns of words, and without those rows that then hold nothing."""
        if not self.worded:
            return self.rows
        rows = {
            line: [cell for at, cell in enumerate(cells) if at not in self.worded]
            for line, cells in self.rows.items()
        }
        return {line: cells for line, cells in rows.items() if any(cells)}


def find_cells(path: Path, lines: dict[int, str]) -> Cells:
    """Cut the lines at the separator that gives the most rows of numbers."""
    whole = "".join(lines.values())
    # The first is always tried: where it is absent it keeps each line whole, as a single column needs.
    splits = {mark: split_lines(path, lines, mark) for mark in _SEPARATORS if mark in whole + ";"}
    fitness = {mark: _fitness(rows) for mark, rows in splits.items()}
    separator = max(fitness, key=fitness.__getitem__)
    if (most := fitness[separator][0]) <= 1:  # which may be a row of numbered headings
        best = max(
            (Cells(mark, rows, word_columns(rows)) for mark, rows in splits.items()),
            key=lambda cells: sum(sum(map(bool, row)) for row in cells.bare().values() if is_numeric(row)),
        )
        found, wide, _ = _fitness(best.bare())
        if found > most and (wide or found > 1) and (best.separator == separator or not most):
            return best
    if separator in ", " and fitness[";"][0] == most and _is_one_column(splits[";"], splits[separator]):
        separator = ";"
    rows = splits[separator]
    return Cells(separator, rows, word_columns(rows) if most > 1 else frozenset())


def split_lines(path: Path, lines: dict[int, str], separator: str) -> Rows:
    """Return the cells of each line that has any."""
    rows = {}
    with reading(path):
        for number, line in lines.items():
            line = line.strip() if separator == " " else line
            quoted = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            cells = [cell.strip() for cell in quoted]
            if separator == " " and any(cell[:1] in "([" for cell in cells[1:]) and cells[0][:1] not in "([":
                cells = re.split(r" (?![(\[])", " ".join(cells))  # a unit stays with its name
            if any(cells):
                rows[number] = cells
    return rows


def word_columns(rows: Rows) -> frozenset[int]:
    """Return the columns that hold words, and no numbers but for those of a title in the first tenth of the rows."""
    mixed = [cells for cells in rows.values() if any(map(NUMBER.fullmatch, cells))]
    mixed = [cells for cells in mixed if not COMMENT.match(cells[0])] or mixed
    words, numbers = _kinds(mixed[len(mixed) // 10 :])
    early_words, early_numbers = _kinds(mixed[: len(mixed) // 10])
    found = (words | (early_words - early_numbers)) - numbers
    # A few words in an otherwise empty first column are titles, such as "Gain,3".
    labelled = sum(bool(cells[0]) for cells in mixed) > len(mixed) / 2
    return frozenset(found if labelled else found - {0})


def _kinds(rows: list[list[str]]) -> tuple[set[int], set[int]]:
    """Return the columns that hold a word, and those that hold a number."""
    words, numbers = set[int](), set[int]()
    for cells in rows:
        for at, cell in enumerate(cells):
            if cell.lower() not in MISSING:
                (numbers if NUMBER.fullmatch(cell) else words).add(at)
    return words, numbers


def is_numeric(cells: list[str]) -> bool:
    numbers = [bool(NUMBER.fullmatch(cell)) for cell in cells if cell.lower() not in MISSING]
    return bool(numbers) and all(numbers)


def first_word(cells: list[str]) -> str:
    """Return the cell that keeps a row from being one of numbers."""
    return next((cell for cell in cells if not is_numeric([cell, "0"])), max(cells))


def refuse_split_thousands(path: Path, body: Rows, width: int, separator: str) -> None:
    """Refuse rows that are wider than `width` because the separator has cut up their numbers."""
    wider = {line: cells for line, cells in body.items() if any(cells[width:])}
    cut = [any(GROUPED.fullmatch(separator.join(pair)) for pair in pairwise(row)) for row in wider.values()]
    if separator in ", " and cut and all(cut):
        raise InputError(
            f"line {min(wider)} of {path} has more than {width} columns, perhaps as {separator!r} also separates "
            "thousands; save the numbers with no separator of thousands, and equally many in every line"
        )


def _fitness(rows: Rows) -> tuple[int, bool, bool]:
    """The right separator gives the most rows of numbers. A comma that gives as many, but more columns, is one."""
    numeric = [cells for cells in rows.values() if is_numeric(cells)]
    spaced = any(" " in cell for cells in numeric for cell in cells)
    return len(numeric), any(len(cells) > 1 for cells in numeric), not spaced


def _is_one_column(whole: Rows, split: Rows) -> bool:
    """Lines such as 2,491 are one number or two. Two would start with an axis, and would be in every line."""
    body = {line: cells for line, cells in split.items() if is_numeric(cells)}
    if not body or not all(is_numeric(whole.get(line, [])) and cells[0] for line, cells in body.items()):
        return False
    first = [float(cells[0]) for cells in body.values() if cells[0].lstrip("+-").isdecimal()]
    if len(first) < len(body) or (
        len(set(first)) == len(first) and first in (sorted(first), sorted(first)[::-1])
    ):
        return False
    heading = [cells for line, cells in split.items() if line < min(body)][-1:]
    if heading and len(heading[0]) == 1 and (role_of(heading[0][0]) or holds_times(heading[0][0])):
        return True
    wide = [line for line, cells in body.items() if len(cells) > 1]
    return all(GROUPED.fullmatch(whole[line][0]) for line in wide) and (
        len(wide) < len(body) or any(body[line][1].startswith("0") for line in wide)
    )
