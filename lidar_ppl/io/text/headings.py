"""What a column's heading says that it holds."""

import re
from functools import lru_cache

from lidar_ppl.measurement.units import SECONDS

_SYMBOL = "[fpnuµμm]?s"
_UNIT = re.compile(rf"(?:^|[\s\[(_/])({_SYMBOL})(?:ec)?(?:$|[\s\])])", re.IGNORECASE)
_SPELT = re.compile(r"(?:(femto|pico|nano|micro|milli) ?)?seconds?", re.IGNORECASE)
_PREFIXES = {"femto": "f", "pico": "p", "nano": "n", "micro": "u", "milli": "m", "": ""}
_MULTIPLE = re.compile(rf"[\[(]\s*[x×*]?\s*(\d+(?:\.\d+)?)\s*({_SYMBOL})\s*[\])]", re.IGNORECASE)
# "IRF 100 ps" names a curve, and counts for each second are no time.
_NO_UNIT = re.compile(rf"count|cnt|intens|rate|\b1/|(?<![^\W_])[\d.]+[ _]*{_SYMBOL}\b", re.IGNORECASE)
_QUALIFIER = re.compile(
    rf"[\[(].*|/.*| (per|of|in|at|vs|since|from|after) .*|( ({_SYMBOL}(ec)?|index|idx|id|no|nr|num|number))+$"
)
_NUMBERED = re.compile(r"(\D*?)((?:(?<!\w)-)?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)(\D*)")
_WORDS = {
    "row": "row|(pixel )?y|pixel row",
    "col": "col|column|(pixel )?x|pixel col(umn)?",
    "pixel": "pixel|pix|px|zone|spad|roi",
    "band": "band",
    "frame": "frame|shot|sweep|capture",
    "channel": "channel|chan|ch|detector|det|routing",
    "marker": "markers?|special|overflow|ofl|is (marker|special|overflow)",
    "index": r"index|idx|id|i|no|nr|#|record|rec|event|photon|unnamed: \d+|level \d+",
    # In time tags a photon's delay counts from its laser pulse, and the clock from the start of the recording.
    "delay": "(.* )?(d ?times?|(nano|micro) ?times?|tcspc|tof|delays?|start stop( time)?)|time of flight",
    "clock": "(.* )?(n ?sync|sync( count(er)?)?|(macro|true|abs|absolute|global) ?times?|time ?(stamp|tag)s?)|pulse",
    "time": "t|(.* )?((time|arrival)?bins?|(arrival)?times?|ticks?|toa|arrivals?|tdc( code)?|zeit|temps|tiempo)"
    "|(bin|time) (cent(er|re)|start|edge)s?",
    "counts": "(photon )?counts?|cnts?|hits|(n |num )?photons|n",
}
TIMES = "delay", "time", "clock"


@lru_cache(maxsize=1024)
def role_of(heading: str) -> str:
    """A key of `_WORDS`, or "". The last word before any unit or preposition decides.

    >>> [role_of(heading) for heading in ("PhotonTime_ps", "photons per time bin", "zone_id", "IRF 100 ps")]
    ['time', 'counts', 'pixel', '']
    """
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|[_.\-\s]+", " ", _abbreviated(heading)).lower().strip()
    bare = _QUALIFIER.sub("", _QUALIFIER.sub("", words).strip())
    return next((role for role, known in _WORDS.items() if re.fullmatch(known, bare)), "")


def unit_in(heading: str) -> float | None:
    """Seconds, from a heading such as "Time [ns]", "t_ps" or "dtime (16 ps)"."""
    heading, role = _abbreviated(heading), role_of(heading)
    if role in TIMES and (found := _MULTIPLE.search(heading)):
        return float(found[1]) * SECONDS[found[2].lower()] or None
    found = _UNIT.search(heading)
    return SECONDS[found[1].lower()] if found and role != "counts" and not _NO_UNIT.search(heading) else None


def holds_times(heading: str) -> bool:
    return role_of(heading) in TIMES or unit_in(heading) is not None


def holds_whole_numbers(heading: str) -> bool:
    """No timer resolves a thousandth of a picosecond, so such times count as whole."""
    if unit := unit_in(heading):
        return unit <= SECONDS["ps"]
    return bool(re.search(r"count|photons|bin|tick|dtime|sync", heading, re.IGNORECASE))


def number_in(heading: str) -> tuple[str, float] | None:
    """The heading without its only number, and that number.

    >>> number_in("bin_12"), number_in("-0.5 ns")
    (('bin_', 12.0), (' ns', -0.5))
    """
    found = _NUMBERED.fullmatch(heading)
    return (found[1] + found[3], float(found[2].replace(",", "."))) if found else None


def _abbreviated(heading: str) -> str:
    return _SPELT.sub(lambda found: _PREFIXES[(found[1] or "").lower()] + "s", heading)
