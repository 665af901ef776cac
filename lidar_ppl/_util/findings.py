"""Findings: the warnings that have a fixed name, by which a script can tell why not to trust a result.

A finding is a warning that begins with its name and a colon. So it goes wherever warnings go, with a scan or a
posterior, and the result's attribute `findings` is read off them.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

SECOND_SURFACE = "second-surface"
RESPONSE = "response"
PILE_UP = "pile-up"
BACKGROUND = "background"
PHOTON_TOTAL = "photon-total"
TOO_FEW_PHOTONS = "too-few-photons"
NOT_CONVERGED = "not-converged"
# Under these the model's own account is void.
MISFITS = (SECOND_SURFACE, RESPONSE, PILE_UP, BACKGROUND, PHOTON_TOTAL)
NAMES = (*MISFITS, TOO_FEW_PHOTONS, NOT_CONVERGED)


def finding(name: str, text: str) -> str:
    """The warning for one of `NAMES`. `text` gives the evidence and the remedy."""
    assert name in NAMES
    return f"{name}: {text}"


def name_and_text(warning: str) -> tuple[str | None, str]:
    """The inverse of `finding`. Any other warning has no name.

    >>> name_and_text("not-converged: raise draws"), name_and_text("gain: set it")
    (('not-converged', 'raise draws'), (None, 'gain: set it'))
    """
    name, _, text = warning.partition(": ")
    return (name, text) if name in NAMES else (None, warning)


def names_in(warnings: Iterable[str]) -> list[str]:
    """Each once, in the order of `NAMES`."""
    found = {name_and_text(warning)[0] for warning in warnings}
    return [name for name in NAMES if name in found]


def cause_of(warning: str) -> str:
    """The same for warnings that differ only in their evidence."""
    return name_and_text(warning)[0] or re.sub(r"[\d.,]+", "", warning)


def gathered(pieces: Sequence[Iterable[str]], called: str, known: Collection[str] = ()) -> list[str]:
    """The warnings of tiles or frames, once for each cause, in the first piece's words unless those are `known`.

    >>> gathered([["response: 9% off"], [], ["response: 7% off"]], "tiles")
    ['response: in 2 of 3 tiles: 9% off']
    """
    by_cause = defaultdict(list)
    for warnings in pieces:
        for cause, warning in {cause_of(x): x for x in warnings}.items():
            by_cause[cause].append(warning)
    return [
        in_some(same[0], len(same), len(pieces), called) for same in by_cause.values() if same[0] not in known
    ]


def in_some(warning: str, number: int, total: int, called: str) -> str:
    """With the number of tiles or frames that gave it."""
    name, text = name_and_text(warning)
    text = f"in {number} of {total} {called}: {text}"
    return finding(name, text) if name else text
