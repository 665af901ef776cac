"""JSON files, and files with a JSON record on each line."""

import json
import re
from pathlib import Path

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.variables import Contents, check_memory
from lidar_ppl.io.stores import nested
from lidar_ppl.io.text.source import open_text

ENDINGS = ".json", ".jsonl", ".ndjson"
_START = re.compile(rb'\W*?(\{\s*["}]|\[\s*[-\d\[\]{"])')
_VALUE_START = re.compile(r"\S")
_BYTES_PER_LETTER = 12  # for Python's lists, and the arrays that are made of them


def is_json(path: Path, start: bytes) -> bool:
    """Return whether two of its name, its `start` and its end are JSON's. A table may have JSON as its title."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 256, 0))
        ends = file.read().rstrip(b"\0 \t\r\n").endswith((b"}", b"]"))
    starts = bool(_START.match(start.replace(b"\0", b"")))  # UTF-16 has a zero in every other byte.
    return starts + ends + (path.suffix.lower() in ENDINGS) >= 2


def open_json(path: Path) -> Contents:
    check_memory(path, _BYTES_PER_LETTER * path.stat().st_size)
    text, decoder, records, end = open_text(path).content, json.JSONDecoder(), [], 0
    try:
        while start := _VALUE_START.search(text, end):
            record, end = decoder.raw_decode(text, start.start())
            records.append(record)
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is no valid JSON ({error}); mend it there, or export it again") from error
    return nested.contents_of(path, records[0] if len(records) == 1 else records)
