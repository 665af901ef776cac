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
POOR_APPROXIMATION = "poor-approximation"
# Under these the model's own account is void.
MISFITS = (SECOND_SURFACE, RESPONSE, PILE_UP, BACKGROUND, PHOTON_TOTAL)
NAMES = (*MISFITS, TOO_FEW_PHOTONS, NOT_CONVERGED, POOR_APPROXIMATION)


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


def severity(warning: str) -> float:
    """Return the figure by which warnings of one cause are ranked: a factor, else a percentage, else the first number.

    >>> severity("response: 9% arrive late, by a factor of up to 3"), severity("photon-total: they add up to 60%")
    (3.0, 40.0)
    """
    number = r"(\d[\d,]*\.?\d*)"
    patterns = f"factor of up to {number}", f"{number}%", number
    found = next(filter(None, (re.search(x, warning) for x in patterns)), None)
    figure = float(found[1].replace(",", "")) if found else 0.0
    name = name_and_text(warning)[0]
    # These two give the share that is right.
    return abs(figure - 100) if name in (PHOTON_TOTAL, TOO_FEW_PHOTONS) else figure


def gathered(
    pieces: Sequence[Iterable[str]], called: str, known: Collection[str] = (), *, names: Sequence[str]
) -> list[str]:
    """The warnings of tiles, frames or files, once for each cause, in the worst piece's words unless those are `known`.

    >>> gathered([["response: 7% off"], [], ["response: 9% off"]], "tiles", names="abc")
    ['response: in 2 of 3 tiles: 9% off (the worst is c)']
    """
    by_cause = defaultdict(list)
    for name, warnings in zip(names, pieces, strict=True):
        for cause, warning in {cause_of(x): x for x in warnings}.items():
            by_cause[cause].append((warning, name))
    worst = [(max(same, key=lambda x: severity(x[0])), len(same)) for same in by_cause.values()]
    return [in_some(x, number, len(pieces), called, name) for (x, name), number in worst if x not in known]


def in_some(warning: str, number: int, total: int, called: str, worst: str) -> str:
    """With the number of pieces that gave it, and the name of the one whose words these are."""
    name, text = name_and_text(warning)
    text = f"in {number} of {total} {called}: {text}" + (f" (the worst is {worst})" if total > 1 else "")
    return finding(name, text) if name else text
