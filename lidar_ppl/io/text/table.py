"""Tables of numbers in text files, as instruments, spreadsheets and people write them."""

import codecs
import csv
import re
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.variables import check_memory, existing, reading
from lidar_ppl.io.text.headings import holds_times, role_of
from lidar_ppl.io.text.numbers import GROUPED, MISSING, NUMBER, parse_numbers

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SEPARATORS = ";", "\t", ",", "|", " "
_UNIT = re.compile(
    r"|-|%|[nuµμmck]?m|ft|deg|[fpnuµμm]?s|co?u?nts\.?|a\.? ?u\.?|[\[(].*[\])]|reflectance", re.IGNORECASE
)
_SPOILT = re.compile(
    r"(\w+ )?\W*\d[\d.,]*\W*|[-+]?inf(inity)?|-?∞|#[\w/]+[!?]", re.IGNORECASE
)  # meant as a number
_PLAIN = {ord("−"): ord("-")} | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # full-width forms
_THOUSANDS = re.compile(
    r"(?<=\d)[\xa0\u2009\u202f'’](?=\d{3}(?!\d))"
)  # a comma or a point would be ambiguous
_BYTES_PER_LETTER = 100  # while a table is parsed

Rows = dict[int, list[str]]


class Table(NamedTuple):
    """`names` is the row above the numbers, if it has a cell for each column. A missing value is NaN.

    Attributes:
        remarks: What each row held in columns of text, if the table has any.
    """

    names: list[str] | None
    values: Float[np.ndarray, "row column"]
    notes: tuple[str, ...]
    units: list[str] | None = None
    remarks: list[str] | None = None

    @property
    def headings(self) -> list[str]:
        """Each column's name with its unit."""
        blank = [""] * self.values.shape[1]
        pairs = zip(self.names or blank, self.units or blank, strict=True)
        return [f"{name} ({unit.strip('[]()')})" if unit else name for name, unit in pairs]


def read_table(source: str | Path) -> Table:
    path = existing(source, "a text file")
    return parse_table(path, *read_lines(path))


def read_lines(path: Path) -> tuple[dict[int, str], list[str]]:
    """By their numbers, and what was assumed."""
    check_memory(path, _BYTES_PER_LETTER * path.stat().st_size)
    with reading(path):
        text, notes = _decode(path.read_bytes(), path)
    text = _THOUSANDS.sub("", text.translate(_PLAIN).rstrip("\x1a"))
    return dict(enumerate(re.split(r"\r\n|\r|\n", text), 1)), notes


def parse_table(path: Path, lines: dict[int, str], notes: list[str]) -> Table:
    """Titles, comments, blank rows and columns of text are skipped. Text among the numbers is refused."""
    separator, rows, remarks = _cells(path, lines)
    notes = notes + [f"{path.name}: skipped the columns of text"] * bool(remarks)
    numeric = {line for line, cells in rows.items() if _is_numeric(cells)}
    if not numeric:
        raise InputError(f"{path} holds no rows of numbers; give a table of them, with one row a line")
    # A title or a footer may be a bare number, such as a year, but is then narrower than the table.
    wide = sorted([line for line in numeric if any(rows[line][1:])] or numeric)
    above = [line for line in rows if line < wide[0]]
    heading = max((line for line in above if line not in numeric), default=None)
    if heading and sum(map(bool, rows[heading])) > 1 and len(rows[above[-1]]) == len(rows[wide[0]]):
        above = [line for line in above if line <= heading]  # below headings, it is a row with empty cells
    start = max(above, default=0)
    body = {line: cells for line, cells in rows.items() if line > start and not cells[0].startswith("#")}
    for line, cells in body.items():
        if line not in numeric and (line < wide[-1] or any(map(NUMBER.fullmatch, cells[:1]))):
            raise InputError(
                f"line {line} of {path} has {_word(cells)!r} among the numbers; mend it, or delete the line"
            )
    skipped = [line for line in body if line not in numeric]
    body = {line: cells for line, cells in body.items() if line in numeric}

    width = max(max(index for index, cell in enumerate(cells) if cell) for cells in body.values()) + 1
    if len({min(len(cells), width) for cells in body.values()}) > 1:
        line = min(body, key=lambda line: len(body[line]))
        _refuse_split_thousands(path, body, len(body[line]), separator)
        raise InputError(
            f"line {line} of {path} has {len(body[line])} of the table's {width} columns; mend it, or delete it"
        )
    body = {line: cells[:width] for line, cells in body.items()}
    header, units = _header(path, {line: rows[line] for line in above}, body, separator)
    headings = Table((header + [""] * width)[:width], np.zeros((0, width)), (), units).headings
    values, assumed = parse_numbers(path, body, headings, separator if width > 1 else "")
    used = np.flatnonzero(
        ~np.isnan(values).all(0) | [any(header[index : index + 1]) for index in range(width)]
    )
    named = len(header) >= width and any(header[used[-1] :]) and not any(header[width:])
    notes += assumed + [f"{path.name}: skipped the text from line {line} on" for line in skipped[:1]]
    return Table(
        [header[index] for index in used] if named else None,
        values[:, used],
        tuple(notes),
        [units[index] for index in used] if units else None,
        [remarks[line] for line in body] if remarks else None,
    )


def _cells(path: Path, lines: dict[int, str]) -> tuple[str, Rows, dict[int, str]]:
    """The separator, each line's cells, and its remarks if columns of text were taken out."""
    whole = "".join(lines.values())
    with reading(path):
        # The first is always tried: where it is absent it keeps each line whole, as a single column needs.
        splits = {mark: _split(lines, mark) for mark in _SEPARATORS if mark in whole + ";"}
    fitness = {mark: _fitness(rows) for mark, rows in splits.items()}
    separator = max(fitness, key=fitness.__getitem__)
    if (most := fitness[separator][0]) <= 1:  # which may be a row of numbered headings
        bare = {mark: _without_text_columns(rows) for mark, rows in splits.items()}
        mark = max(bare, key=lambda mark: sum(map(len, filter(_is_numeric, bare[mark][0].values()))))
        found, wide, _ = _fitness(bare[mark][0])
        if found > most and (wide or found > 1) and (mark == separator or not most):
            return mark, *bare[mark]
    if separator in ", " and fitness[";"][0] == most and _is_one_column(splits[";"], splits[separator]):
        separator = ";"
    return separator, splits[separator], {}


def _is_one_column(whole: Rows, split: Rows) -> bool:
    """Lines such as 2,491 are one number or two. Two would start with an axis, and would be in every line."""
    body = {line: cells for line, cells in split.items() if _is_numeric(cells)}
    if not body or not all(_is_numeric(whole.get(line, [])) and cells[0] for line, cells in body.items()):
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


def _header(path: Path, above: Rows, body: Rows, separator: str) -> tuple[list[str], list[str] | None]:
    """The last row above the numbers, or the last two if one holds units."""
    lines, width, units = list(above), len(next(iter(body.values()))), None
    if len(lines) > 1 and len(above[lines[-2]]) >= width and all(map(_UNIT.fullmatch, above[lines[-1]])):
        units = (above[lines.pop()] + [""] * width)[:width]
    if not lines:
        return [], units
    line, cells = lines[-1], above[lines[-1]]
    if separator == " " and len(cells) > width:
        cells = cells[cells[0] in ("#", "%") :]
    header = [cell.lstrip("#% ") for cell in cells]
    spoilt = len(header) == width and _is_numeric(header[1:]) and _SPOILT.fullmatch(cells[0])
    if spoilt or (any(map(NUMBER.fullmatch, header[:1])) and sum(map(bool, header)) > 1):
        raise InputError(
            f"line {line} of {path} mixes numbers and text ({_word(cells)!r}); mend it, or delete it"
        )
    if len(header) > width and sum(map(bool, header)) > width:
        raise InputError(f"line {line} of {path} names more columns than hold numbers; mend it, or fill them")
    if 1 < len(header) < width and any(map(role_of, header)):
        _refuse_split_thousands(path, body, len(header), separator)
        # R writes no heading above the rows' numbers.
        if len(header) == width - 1 and [row[0] for row in body.values()] == [
            str(number + 1) for number in range(len(body))
        ]:
            header = ["", *header]
    return header, units


def _refuse_split_thousands(path: Path, body: Rows, width: int, separator: str) -> None:
    """Rows wider than `width` may hold numbers that the separator has cut up."""
    wider = {line: cells for line, cells in body.items() if any(cells[width:])}
    if separator in ", " and all(
        any(GROUPED.fullmatch(separator.join(pair)) for pair in pairwise(cells)) for cells in wider.values()
    ):
        raise InputError(
            f"line {min(wider)} of {path} has more than {width} columns, perhaps as {separator!r} also separates "
            "thousands; save the numbers with no separator of thousands, and equally many in every line"
        )


def _decode(raw: bytes, path: Path) -> tuple[str, list[str]]:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if not marked and raw.count(0) > len(raw) // 4:
        marked = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text, notes = raw.decode(marked or "utf-8"), []
    except UnicodeDecodeError:
        text, notes = (
            raw.decode("cp1252", "replace"),
            [f"{path.name} is not UTF-8, so it was read as Windows-1252"],
        )
    if "\0" in text:
        raise InputError(f"{path} is neither text nor any format that can be read; save it as CSV or .npz")
    return text, notes


def _split(lines: dict[int, str], separator: str) -> Rows:
    """The cells of each line that has any."""
    rows = {}
    for number, line in lines.items():
        line = line.strip() if separator == " " else line
        cells = [
            cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        ]
        if separator == " " and any(cell[:1] in "([" for cell in cells[1:]) and cells[0][:1] not in "([":
            cells = re.split(r" (?![(\[])", " ".join(cells))  # a unit stays with its name
        if any(cells):
            rows[number] = cells
    return rows


def _without_text_columns(rows: Rows) -> tuple[Rows, dict[int, str]]:
    """Those that hold no number in any row, such as remarks; and what they held."""
    kept = {at for cells in rows.values() for at, cell in enumerate(cells) if NUMBER.fullmatch(cell)}
    bare = {line: [cell for at, cell in enumerate(cells) if at in kept] for line, cells in rows.items()}
    text = {line: [cell for at, cell in enumerate(cells) if at not in kept] for line, cells in rows.items()}
    return {line: cells for line, cells in bare.items() if any(cells)}, {
        line: " ".join(cells) for line, cells in text.items()
    }


def _fitness(rows: Rows) -> tuple[int, bool, bool]:
    """The right separator gives the most rows of numbers. A comma that gives as many, but more columns, is one."""
    numeric = [cells for cells in rows.values() if _is_numeric(cells)]
    spaced = any(" " in cell for cells in numeric for cell in cells)
    return len(numeric), any(len(cells) > 1 for cells in numeric), not spaced


def _word(cells: list[str]) -> str:
    """The cell that keeps a row from being one of numbers."""
    return next((cell for cell in cells if not _is_numeric([cell, "0"])), max(cells))


def _is_numeric(cells: list[str]) -> bool:
    numbers = [bool(NUMBER.fullmatch(cell)) for cell in cells if cell.lower() not in MISSING]
    return bool(numbers) and all(numbers)
