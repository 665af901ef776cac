"""An index after a variable's name: `F(:,300)` as MATLAB counts, or `F[:,299]` as Python does."""

import re

from lidar_ppl._util.errors import InputError

Index = tuple[int | slice, ...]  # one entry an axis, from 0, with both ends of every slice

_INDEXED = re.compile(r"(.*)(\([^()]*\)|\[[^\[\]]*\])", re.DOTALL)
_WHOLE = re.compile(r"-?\d{1,18}")


def split_index(name: str) -> tuple[str, str]:
    """
    >>> split_index("runs(2).F(:,300)"), split_index("F")
    (('runs(2).F', '(:,300)'), ('F', ''))
    """
    return (match[1], match[2]) if (match := _INDEXED.fullmatch(name)) else (name, "")


def parse_index(name: str, shape: tuple[int, ...]) -> Index:
    """The index with which `name` ends, for an array of this shape.

    >>> parse_index("F(2:end,3)", (4, 5)) == parse_index("F[1:,2]", (4, 5)) == (slice(1, 4), 2)
    True
    """
    text = split_index(name)[1]
    matlab, entries = text[0] == "(", "".join(text[1:-1].split()).split(",")
    if len(entries) == 1 and sum(size > 1 for size in shape) == 1 and (matlab or ":" in entries[0]):
        entries = [entries[0] if size > 1 else ":" for size in shape]  # MATLAB's vectors have two axes
    elif not matlab:
        at = entries.index("...") if "..." in entries else len(entries)
        before, after = entries[:at], entries[at + 1 :]
        entries = [*before, *[":"] * (len(shape) - len(before) - len(after)), *after]
    index = [
        (_matlab if matlab else _python)(entry, size) for entry, size in zip(entries, shape, strict=False)
    ]
    if len(entries) != len(shape) or None in index:
        raise InputError(
            f"the index of {name} does not fit an array of {' x '.join(map(str, shape)) or 'one value'}; give "
            "each axis a number, a range with no step, or a colon. Parentheses count from 1, as in F(:,1) or "
            "F(1:10,end); brackets from 0, as in F[:,0] or F[0:10,-1]"
        )
    return tuple(entry for entry in index if entry is not None)


def _matlab(entry: str, size: int) -> int | slice | None:
    ends = []
    for end in ("1:end" if entry == ":" else entry).split(":"):
        if not (match := re.fullmatch(r"(\d{1,18})|end(-\d{1,18})?", end)):
            return None
        ends.append(int(match[1]) if match[1] else size + int(match[2] or 0))
    if len(ends) > 2 or not 1 <= ends[0] <= ends[-1] <= size:
        return None
    return ends[0] - 1 if len(ends) == 1 else slice(ends[0] - 1, ends[1])


def _python(entry: str, size: int) -> int | slice | None:
    if _WHOLE.fullmatch(entry):
        return int(entry) % size if -size <= int(entry) < size else None
    ends = entry.split(":")
    if len(ends) != 2 or not all(_WHOLE.fullmatch(end) for end in ends if end):
        return None
    start, stop, _ = slice(*(int(end) if end else None for end in ends)).indices(size)
    return slice(start, stop) if start < stop else None


def within(outer: Index, inner: slice | tuple[slice, ...]) -> Index:
    """The index that selects at once what `outer` and then `inner` do."""
    parts = iter(inner if isinstance(inner, tuple) else (inner,))

    def narrowed(entry: slice) -> slice:
        kept = range(entry.start, entry.stop)[next(parts, slice(None))]
        return slice(kept.start, kept.stop)

    return tuple(narrowed(entry) if isinstance(entry, slice) else entry for entry in outer)
