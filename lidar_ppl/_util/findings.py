"""Findings: the warnings that have a fixed name, by which a script can tell why not to trust a result.

A finding is a warning that begins with its name and a colon. So it goes wherever warnings go, with a scan or a
posterior, and the result's attribute `findings` is read off them.
"""

from collections.abc import Iterable

NOT_CONVERGED = "not-converged"
NAMES = (NOT_CONVERGED,)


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
