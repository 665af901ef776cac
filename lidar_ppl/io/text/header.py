"""Tells a table's titles, headings and units from its rows of numbers."""

import re
from pathlib import Path
from typing import NamedTuple

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.text.cells import Cells, Rows, first_word, is_numeric, refuse_split_thousands
from lidar_ppl.io.text.headings import role_of
from lidar_ppl.io.text.numbers import NUMBER

_UNIT = re.compile(
    r"|-|%|°[NE]?|[nuµμmck]?m|(kilo)?met(er|re)s?|ft|feet|deg(rees?)?([ _](n|e|north|east))?|[fpnuµμm]?s|sec(onds)?"
    r"|utc|co?u?nts\.?|a\.? ?u\.?|[\[(].*[\])]|reflectance",
    re.IGNORECASE,
)
_SPOILT = re.compile(
    r"(\w+ )?\W*\d[\d.,]*\W*|[-+]?inf(inity)?|-?∞|#[\w/]+[!?]", re.IGNORECASE
)  # meant as a number


class Header(NamedTuple):
    """What stands above the numbers.

    Attributes:
        end: The number of its last line, or 0.
        names, units: Those of the columns, by their places in the file.
    """

    end: int
    names: dict[int, str]
    units: dict[int, str]


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit.strip('[]()')})" if unit else name


def find_header(path: Path, cells: Cells) -> Header:
    rows = cells.bare()
    numeric = {line for line, row in rows.items() if is_numeric(row)}
    if not numeric:
        raise InputError(f"{path} holds no rows of numbers; give a table of them, with one row a line")
    # A title or a footer may be a bare number, such as a year, but is then narrower than the table.
    first = min([line for line in numeric if any(rows[line][1:])] or numeric)
    above = [line for line in rows if line < first]
    heading = max((line for line in above if line not in numeric), default=None)
    if heading and sum(map(bool, rows[heading])) > 1 and len(rows[above[-1]]) == len(rows[first]):
        above = [line for line in above if line <= heading]  # below headings, it is a row with empty cells
    if not above:
        return Header(0, {}, {})
    body = {line: row for line, row in cells.rows.items() if line > above[-1] and line in numeric}
    width = max(at for row in body.values() for at, cell in enumerate(row) if cell) + 1
    end, units = above[-1], []
    if len(above) > 1 and _are_units(rows[above[-1]], rows[above[-2]], rows[first]):
        units = cells.rows[above.pop()]
    names = _names(path, above[-1], cells, body, width)
    return Header(end, dict(enumerate(names)), dict(enumerate(units)))


def _are_units(row: list[str], names: list[str], numbers: list[str]) -> bool:
    """Below a name for every column, a few of the units may be unknown ones."""
    known = [bool(_UNIT.fullmatch(cell)) for cell in row if cell]
    width = max(at for at, cell in enumerate(numbers) if cell) + 1
    return len(names) >= width and (
        all(known) or (all(names[1:width]) and sum(known) > max(len(known) / 2, 2))
    )


def _names(path: Path, line: int, cells: Cells, body: Rows, width: int) -> list[str]:
    """Return the headings in a line above `body`, which fills `width` columns."""
    row = cells.rows[line]
    if cells.separator == " " and len(row) > width and row[0] in ("#", "%"):
        row = row[1:]
    names = [cell.lstrip("#% ") for cell in row]
    own = [at for at in range(len(row)) if at not in cells.worded]
    bare = [names[at] for at in own]
    spoilt = len(names) == width and is_numeric(bare[1:]) and _SPOILT.fullmatch(row[own[0]])
    numbered = any(map(NUMBER.fullmatch, bare[:1])) and sum(map(bool, bare)) > 1
    if spoilt or numbered:
        word = first_word([row[at] for at in own])
        raise InputError(f"line {line} of {path} mixes numbers and text ({word!r}); mend it, or delete it")
    if sum(map(bool, names)) > max(map(len, body.values())) and width - 1 not in cells.worded:
        raise InputError(f"line {line} of {path} names more columns than hold numbers; mend it, or fill them")
    if 1 < len(names) < width and any(map(role_of, names)):
        refuse_split_thousands(path, body, len(names), cells.separator)
        # R writes no heading above the rows' numbers.
        counted = [own[0] for own in body.values()] == [str(number + 1) for number in range(len(body))]
        if len(names) == width - 1 and counted:
            return ["", *names]
    return names
