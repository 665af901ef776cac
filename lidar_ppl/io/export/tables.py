"""Writes small tables as CSV files, in which a name stays text when a spreadsheet opens it."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from lidar_ppl._util.errors import plain
from lidar_ppl._util.files import Permission, whole_files


def as_text(words: str) -> str:
    """Return a cell of text. One that does not begin with a letter could be run as a formula, or read as a date."""
    words = " ".join(plain(words).split())
    words = "'" * (not words[:1].isalpha()) + words
    return words if words.isidentifier() else '"' + words.replace('"', '""') + '"'


def write_table(rows: Iterable[Mapping[str, Any]], path: Path, permission: Permission) -> None:
    """The headings are the rows' keys. A value that a row lacks, or that is NaN, leaves its cell empty."""
    rows = list(rows)
    headings = list(dict.fromkeys(name for row in rows for name in row))
    lines = [map(as_text, headings), *([_cell(row.get(name, "")) for name in headings] for row in rows)]
    text = "".join(",".join(cells) + "\n" for cells in lines)
    with whole_files(path.parent, path.name, permission=permission) as (unfinished,):
        # Excel reads UTF-8 only after a byte order mark.
        unfinished.write_text(text, "utf-8" if text.isascii() else "utf-8-sig", "replace", newline="")


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return as_text(value) if value else ""
    return f"{value:.12g}" if value == value else ""
