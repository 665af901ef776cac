"""Numbers as any country writes them. Whether 2,491 is thousands or a fraction is told from the rest of the table."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.text.headings import holds_whole_numbers, number_in

_PLAIN = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?")
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., ])(?:\d{2,3}\1)*\d{3}(?:(?!\1)[.,]\d+)?")
NUMBER = re.compile(f"{_PLAIN.pattern}|{GROUPED.pattern}")
MISSING = {"", "nan", "na", "n/a", "#n/a", "-", "null", "none"}
_OTHER = {",": ".", ".": ","}
_NAMES = {True: "thousands", False: "decimals"}

Cells = Sequence[str]
Marks = dict[str, bool]  # whether a point or a comma separates thousands, as far as that is known


def parse_numbers(
    path: Path, rows: dict[int, list[str]], headings: Cells, separator: str, known: Marks
) -> tuple[Float[np.ndarray, "row column"], Marks, list[str]]:
    """Return the values of equally long rows, what their marks mean, and what was assumed.

    Args:
        rows: The cells, by the numbers of their lines.
        known: What the marks meant in the earlier rows of the same table.
    """
    marked = {cell for cells in rows.values() for cell in cells if not cell.isdecimal()}
    grouped = {cell: found[1] for cell in marked if (found := GROUPED.fullmatch(cell))}
    unclear = {cell: mark for cell, mark in grouped.items() if _PLAIN.fullmatch(cell)}
    decimal = {mark for cell in marked for mark in _OTHER if mark in cell and grouped.get(cell) != mark}
    thousands = {mark for cell, mark in grouped.items() if cell not in unclear}
    columns = _quantities(list(rows.values()), headings) if unclear else []

    notes = []
    meanings = dict(known)
    for mark in sorted(set(unclear.values())):
        own = [(name, cells) for name, cells in columns if any(unclear.get(cell) == mark for cell in cells)]
        evidence = {_column_evidence(cells, mark, unclear) for _, cells in own} - {None}
        evidence = {known[mark]} if mark in known else evidence
        evidence |= {False} if mark in decimal else set()
        evidence |= {True} if mark in thousands else set()
        if not evidence and (_OTHER[mark] in decimal) != (_OTHER[mark] in thousands):
            evidence = {_OTHER[mark] in decimal}
        if not evidence and _OTHER[mark] in meanings:
            evidence = {not meanings[_OTHER[mark]]}
        evidence = evidence or {_convention(*column, mark, separator) for column in own}
        line, cell = next((at, cell) for at, row in rows.items() for cell in row if unclear.get(cell) == mark)
        if evidence not in ({True}, {False}):
            raise InputError(
                f"line {line} of {path} has {cell}, in which {mark!r} may separate thousands or decimals; save the "
                "numbers with no separator of thousands, and fractions with four decimals"
            )
        meanings[mark] = True in evidence
        if mark not in known and (meanings[mark] or (mark == "," and mark not in decimal)):
            notes.append(f"{path.name}: {mark!r} taken to separate {_NAMES[meanings[mark]]}, as in {cell}")
    plain = {
        cell: cell.replace(mark, "")
        for cell, mark in grouped.items()
        if cell not in unclear or meanings[mark]
    }
    values = np.array([[_number(plain.get(cell, cell)) for cell in cells] for cells in rows.values()])
    return values, {mark: mark in thousands for mark in decimal ^ thousands} | meanings, notes


def number_with(marks: Marks, cell: str) -> float:
    """Return the value of one cell. Raise ValueError if it is no number that is written with these marks.

    >>> number_with({".": True, ",": False}, "2.491,5")
    2491.5
    """
    cell = cell.strip()
    grouped = GROUPED.fullmatch(cell)
    if grouped and marks.get(grouped[1]):
        cell = cell.replace(grouped[1], "")
    if cell.isdecimal() or cell.lower() in MISSING:
        return _number(cell)
    if not _PLAIN.fullmatch(cell) or any(mark in cell and marks.get(mark, True) for mark in _OTHER):
        raise ValueError(cell)
    return _number(cell)


def _quantities(rows: Sequence[Cells], headings: Cells) -> list[tuple[str, Cells]]:
    """Cells that were written alike: a column's, those under numbered headings, or the rows of a table on its side."""
    if len(rows) <= 2 < len(headings) and not any(headings):
        return [("", cells) for cells in rows]
    groups: dict[str | int, tuple[str, list[str]]] = {}
    for at, (heading, cells) in enumerate(zip(headings, zip(*rows, strict=True), strict=True)):
        numbered = number_in(heading)
        groups.setdefault(numbered[0] if numbered else at, (heading, []))[1].extend(cells)
    return list(groups.values())


def _column_evidence(cells: Cells, mark: str, unclear: dict[str, str]) -> bool | None:
    """Whether the mark separates thousands, going by the cells that have none."""
    marked = [cell.lstrip("+-") for cell in cells if unclear.get(cell) == mark]
    whole = _whole(cells)
    if any(mark in cell and cell not in unclear for cell in cells) or not whole:
        return None
    # Some countries leave four digits ungrouped, so a bare number must be as long as a grouped one.
    if max(whole) >= 10 ** (min(map(len, marked)) - 2):
        return False
    # A writer of three fixed decimals leaves no number bare, and any other drops trailing zeros.
    if any(cell.endswith("0") for cell in marked) and (any(whole) or mark == ","):
        return True
    return len(whole - {0}) >= 3 or max(whole) > max(map(_number, marked)) + 1 or None


def _convention(heading: str, cells: Cells, mark: str, separator: str) -> bool | None:
    """Where the numbers give no evidence. Semicolons separate the cells where the comma is the decimal mark."""
    if any(_whole(cells)):
        return None
    whole = holds_whole_numbers(heading) and not all(cell.endswith(f"{mark}000") for cell in cells)
    if separator == ";":
        return None if whole else False
    return False if mark == "." else whole or None


def _whole(cells: Cells) -> set[float]:
    return {abs(float(cell)) for cell in cells if cell.lstrip("+-").isdecimal()}


def _number(cell: str) -> float:
    return np.nan if cell.lower() in MISSING else float(cell.replace(",", "."))
