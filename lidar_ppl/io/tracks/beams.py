"""Chooses one beam, on one pass, from a table that holds several."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.variables import some_of
from lidar_ppl.io.text.body import Words
from lidar_ppl.io.tracks.columns import Column, name_and_units

BEAMS = "gt1l", "gt1r", "gt2l", "gt2r", "gt3l", "gt3r"
GROUPS = "all", "strong", "weak"  # the values of --beam that may stand for several
# The columns that tell beams apart, with the one that names a beam best first; and those that tell passes apart.
_BEAM_KEYS = {
    "beam": r"beam( (name|id|num(ber)?))?",
    "gt": r"gtx?( num)?|ground ?track",
    "spot": r"(atlas )?spot( (id|num(ber)?))?",
    "track": r"track",
    "pair": r"pair",
    "strength": r"beam (type|strength)|strong beam",
}
_PASS_KEYS = {
    "rgt": r"rgt|track id",
    "cycle": r"cycle( num(ber)?)?",
    "granule": r"granule|file ?name|gran idx",
}
_GROUND_TRACKS = {str(10 * number): beam for number, beam in enumerate(BEAMS, 1)}  # as SlideRule numbers them

_STRENGTH_OF_SPOT = {str(spot): "strong" if spot % 2 else "weak" for spot in range(1, 7)}

Labels = dict[str, str]


class SeveralBeamsError(InputError):
    """`--beam` stands for several beams. `photons` gives the size of each, by a name that chooses it alone."""

    def __init__(self, message: str, photons: dict[str, int] | None = None) -> None:
        super().__init__(message)
        self.photons = photons or {}


def is_group(wanted: str | None) -> bool:
    """Return whether this value of --beam may stand for several beams."""
    return bool(_asked(wanted) & set(GROUPS))


class Chosen(NamedTuple):
    """What a `Track` keeps of the beam that was read."""

    beam: str = ""
    is_weak: bool = False


def key_of(heading: str) -> str | None:
    """Return the key of a column that tells beams or passes apart."""
    name = name_and_units(heading)[0]
    return next((key for key, known in (_BEAM_KEYS | _PASS_KEYS).items() if re.fullmatch(known, name)), None)


def rows_of_beam(
    path: Path, columns: Sequence[Column], has_height: Bool[np.ndarray, "row"], wanted: str | None
) -> tuple[Int[np.ndarray, "photon"], Chosen, list[str]]:
    """Return the rows of the wanted beam, or else of the fullest one, its name, and a note on the choice."""
    rows = has_height.size
    keyed = {key: _as_words(column.load()) for column in columns if (key := key_of(column.heading))}
    keyed = {
        key: keyed[key] for key in _BEAM_KEYS | _PASS_KEYS if key in keyed and keyed[key].which.size == rows
    }
    if not keyed or not rows:
        if wanted is not None:
            raise InputError(f"--beam has no meaning for {path}, which has no column of beams; drop it")
        return np.arange(rows), Chosen(), []
    group = np.zeros(rows, np.int64)
    for words in keyed.values():
        combined = group * len(words.distinct) + words.which
        _, firsts, group = np.unique(combined, return_index=True, return_inverse=True)
    labels = [_named({key: x.distinct[x.which[row]] for key, x in keyed.items()}) for row in firsts]
    photons = np.bincount(group[has_height], minlength=len(labels)).tolist()
    chosen, name, notes = choose_beam(path, labels, photons, wanted)
    return np.flatnonzero(group == chosen), name, notes


def choose_beam(
    path: Path, labels: Sequence[Labels], photons: Sequence[int], wanted: str | None
) -> tuple[int, Chosen, list[str]]:
    """Return the place of the fullest beam that `wanted` allows, its name, and a note on the choice.

    Args:
        wanted: The beam's name or number, and after commas any other labels, as in "gt2l,cycle=12".

    Raises:
        SeveralBeamsError: If `wanted` is one of `GROUPS`, and more than one beam belongs to that.
    """
    main = next(iter(labels[0]))
    shown = [key for key in labels[0] if key in _PASS_KEYS and len({own[key] for own in labels}) > 1]
    if len({(own[main], *(own[key] for key in shown)) for own in labels}) < len(labels):
        shown = list(labels[0])
    names = [",".join([own[main], *(f"{key}={own[key]}" for key in shown if key != main)]) for own in labels]
    strengths = [f"{word}, " if (word := own.get("strength")) in GROUPS else "" for own in labels]
    described = [
        f"{x} ({word}{size:,} photons)" for x, word, size in zip(names, strengths, photons, strict=True)
    ]
    allowed = [at for at, own in enumerate(labels) if _asked(wanted) <= _spellings(own)]
    # A beam's own name comes first, since another column may give its number to another beam.
    allowed = [at for at in allowed if _asked(names[at]) == _asked(wanted)] or allowed
    if not allowed:
        raise InputError(f"{path} has no beam {wanted!r}; choose from: {some_of(described)}")
    chosen, kind = max(allowed, key=photons.__getitem__), "beam" if main == "gt" else main
    beam = Chosen(names[chosen], _strength(labels[chosen]) == "weak")
    if len(allowed) == 1:
        return chosen, beam, [f"read {kind} {described[chosen]}"]
    if is_group(wanted):
        raise SeveralBeamsError(
            f"--beam {wanted} stands for {len(allowed)} beams of {path}, which only the commands fit and info take "
            f"together; choose one from: {some_of([described[at] for at in allowed])}",
            {names[at]: photons[at] for at in allowed},
        )
    reason = "which has the most photons (--beam changes that)"
    return chosen, beam, [f"read {kind} {names[chosen]}, {reason}, of: {some_of(described)}"]


def _asked(wanted: str | None) -> set[str]:
    return set() if wanted is None else set(re.split(r"\s*,\s*", str(wanted).lower().strip()))


def _strength(labels: Labels) -> str:
    return labels.get("strength", "").lower() or _STRENGTH_OF_SPOT.get(labels.get("spot", ""), "")


def _spellings(labels: Labels) -> set[str]:
    bare = [
        next(iter(labels.values())),
        *(labels[key] for key in ("gt", "spot") if key in labels),
        *filter(None, ("all", _strength(labels))),
    ]
    return {word.lower() for word in (*bare, *(f"{key}={value}" for key, value in labels.items()))}


def _named(labels: Labels) -> Labels:
    """Give SlideRule's numbers for a ground track the name that a granule has for it."""
    if "gt" in labels:
        return labels | {"gt": _GROUND_TRACKS.get(labels["gt"], labels["gt"])}
    if "track" in labels and "pair" in labels:
        side = {"0": "l", "1": "r"}.get(labels["pair"], labels["pair"])
        named = {"gt": f"gt{labels['track']}{side}"}
        return labels | named if "beam" in labels else named | labels
    return labels


def _as_words(values: np.ndarray | Words) -> Words:
    """Return the column with no word twice in `distinct`."""
    if isinstance(values, Words):
        distinct, which = np.unique(values.distinct, return_inverse=True)
        return Words(distinct.tolist(), which[values.which])
    distinct, which = np.unique(values.ravel(), return_inverse=True)
    return Words([f"{x:.15g}" if values.dtype.kind in "biuf" else str(x) for x in distinct], which)
