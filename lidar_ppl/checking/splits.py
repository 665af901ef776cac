"""Divides a scan into a part that the models are shown and a part that they must predict.

A split is valid if, under every model, the two parts are independent given the scene, and each has a likelihood that
the model can state. Thinning the photons is valid for Poisson counts alone.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Int

from lidar_ppl._util.errors import InputError
from lidar_ppl.checking.count_laws import CountLaw
from lidar_ppl.measurement.calibration.preparing import prepared, screened, with_detector_learned
from lidar_ppl.measurement.corrections import without_pixels
from lidar_ppl.measurement.detector import Detector
from lidar_ppl.measurement.histograms import Entries, Indices
from lidar_ppl.measurement.scan import IDEAL, Scan

SPLITS = "photons", "pulses", "bins", "pixels"  # in order of preference

_LARGEST_URN = (
    10**9 - 1
)  # NumPy's limit. Draws from so many pulses are binomial to within the photons' share of them.
# Our solvers give photons at each pixel's own dwell, so a held-out pixel keeps this share in which to predict them.
_TRACE_OF_DWELL = 1e-4


class Parts(NamedTuple):
    """`bins` marks the bins of `hidden` that are scored, if the others were shown."""

    shown: Scan
    hidden: Scan
    bins: Bool[np.ndarray, "bin"] | None = None


class Split(NamedTuple):
    """
    Attributes:
        name: What is held out, from `SPLITS`.
        reason: Why, in words.
        scan: The recorded counts without the faulty pixels, and with the detector that was given or learned.
        pulses: Those at unit dwell, if pulses are held out.
    """

    name: str
    reason: str
    scan: Scan
    pulses: int | None

    @classmethod
    def choose(cls, scan: Scan, laws: Mapping[str, CountLaw], wanted: str) -> Self:
        """Return the first split that is valid for all these models, or the one that is `wanted`."""
        _check_same_measure(laws)
        pulses = _candidate_pulses(scan, laws)
        obstacles = _obstacles(scan, laws, pulses)
        name = best = next(x for x in SPLITS if not obstacles[x])
        passed_over = dict.fromkeys(obstacles[x] for x in SPLITS[: SPLITS.index(best)])
        reason = "; ".join(passed_over) or "the counts are Poisson under every model"
        if wanted != "auto":
            if obstacles[wanted]:
                raise InputError(
                    f"cannot hold out {wanted}, since {obstacles[wanted]}; leave the split to compare"
                )
            name, reason = wanted, "that split was asked for"
        return cls(name, reason, scan, min(pulses) if name == "pulses" else None)

    def parts(self, law: CountLaw, is_ours: bool, share: float, seed: int) -> Parts:
        """Return the parts as a model of this law takes them. Every model gets the same photons in each."""
        scan, rng = self._as_taken(law, is_ours), np.random.default_rng(seed)
        if self.name == "photons":
            return Parts(*scan.split(1 - share, seed))
        if self.name == "bins":
            return _by_bins(scan, share, rng, law)
        if self.name == "pixels":
            return _by_pixels(scan, share, rng, _TRACE_OF_DWELL if is_ours else 0.0)
        assert self.pulses
        return split_pulses(scan, self.pulses, share, rng)

    def _as_taken(self, law: CountLaw, is_ours: bool) -> Scan:
        """As in a fit, only our models get a learned detector. A program with its own law gets the recorded counts."""
        scan = self.scan
        if not law.poisson or (scan.learned_pulses and scan.detector and not is_ours):
            return scan.replace(detector=None, learned_pulses=None)
        if scan.learned_pulses and scan.detector and self.pulses:
            return scan.replace(detector=Detector(self.pulses), learned_pulses=self.pulses)
        return scan


def settled_for_all(scan: Scan) -> Scan:
    """Return the scan with its faulty pixels and its detector decided, so that all models predict the same counts."""
    ideal = screened(scan)
    if scan.detector:
        scan = without_pixels(scan, ideal.exposure() == 0).replace(settled=ideal.settled, notes=ideal.notes)
    else:
        scan = ideal if scan.profile else with_detector_learned(ideal)
    return scan.replace(settled=(*scan.settled, IDEAL))


def split_pulses(scan: Scan, pulses: int, share: float, rng: np.random.Generator) -> Parts:
    """Hold out this share of each pixel's pulses, with the photons that they gave.

    A first-photon detector records one photon or none for each pulse, and the pulses are exchangeable. So the counts
    of a subset of them follow a multivariate hypergeometric law, and each part is such a recording again.
    """
    dwell = scan.exposure()
    fullest = scan.histograms.totals().reshape(*dwell.shape, -1).max(-1)
    whole = np.maximum(np.round(pulses * dwell), fullest).clip(max=_LARGEST_URN).astype(np.int64)
    held = np.round(share * whole).astype(np.int64)
    if not held.any() or np.array_equal(held, whole):
        raise InputError(
            f"a share of {share:g} of at most {whole.max():,} pulses leaves one part empty; choose one nearer to 0.5"
        )
    urns, seed = np.stack([held, whole - held]).reshape(2, -1).repeat(scan.bands, 1), rng.integers(2**63)

    def part(is_hidden: bool) -> Scan:
        left, own = urns.copy(), np.random.default_rng(seed)

        def drawn(entries: Entries) -> tuple[Indices, Indices]:
            hidden = _drawn_from_urns(entries, left, own)
            return entries.bin, hidden if is_hidden else entries.photons - hidden

        kept = (held if is_hidden else whole - held) / whole.clip(1)
        return scan.edit(scan.bins, drawn).replace(dwell=dwell * kept)

    return Parts(part(False).noting(f"kept {100 * (1 - share):.3g}% of the pulses"), part(True))


def _drawn_from_urns(
    entries: Entries, urns: Int[np.ndarray, "2 histogram"], rng: np.random.Generator
) -> Indices:
    """Return each entry's photons from held-out pulses. `urns` holds the held-out and shown pulses that are left."""
    owner, _, photons = entries
    hidden, sizes = np.zeros(owner.size, np.int64), np.bincount(owner)
    first = np.cumsum(sizes) - sizes
    for turn in range(sizes.max(initial=0)):
        own = np.flatnonzero(sizes > turn)
        entry = first[own] + turn
        hidden[entry] = rng.hypergeometric(urns[0, own], urns[1, own], photons[entry].astype(np.int64))
        urns[:, own] -= np.stack([hidden[entry], photons[entry].astype(np.int64) - hidden[entry]])
    return hidden


def _by_bins(scan: Scan, share: float, rng: np.random.Generator, law: CountLaw) -> Parts:
    """Hold out evenly spaced bins, so that each return loses only a part of itself."""
    recorded = scan.relative_background() > 0
    held = np.diff(np.floor(share * np.r_[0, np.cumsum(recorded)] + rng.random())) > 0
    if not held.any() or np.array_equal(held, recorded):
        raise InputError(
            f"a share of {share:g} of {recorded.sum()} bins leaves one part empty; choose one nearer to 0.5"
        )
    shown = scan.without_pile_up().replace(recorded=recorded & ~held)
    shown = shown.with_bins(np.arange(scan.bins)[:, None]).noting(f"held out {held.sum():,} of the bins")
    if (
        law.reads_earlier
    ):  # The held-out bins have no terms, but the terms of later bins still read their counts.
        shown = prepared(shown, {})
        shown = shown.replace(histograms=scan.histograms, settled=(*shown.settled, "response"))
    return Parts(shown, scan, held)


def _by_pixels(scan: Scan, share: float, rng: np.random.Generator, trace: float) -> Parts:
    dwell = scan.exposure()
    measured = np.flatnonzero(dwell)
    if not 0 < (number := round(share * measured.size)) < measured.size:
        raise InputError(
            f"a share of {share:g} of {measured.size:,} pixels leaves one part empty; choose one nearer to 0.5, or "
            "give more pixels"
        )
    held = np.isin(np.arange(dwell.size), rng.choice(measured, number, replace=False)).reshape(dwell.shape)
    shown = without_pixels(scan, held).replace(dwell=np.where(held, trace * dwell, dwell))
    return Parts(shown.noting(f"held out {number:,} of the pixels"), without_pixels(scan, ~held))


def _candidate_pulses(scan: Scan, laws: Mapping[str, CountLaw]) -> set[int]:
    """Return the numbers of pulses that were given or that programs state, and only failing those a learned one."""
    stated = {law.pulses for law in laws.values() if law.pulses}
    if not scan.detector or (stated and scan.learned_pulses):
        return stated
    return stated | {int(scan.detector.pulses)}


def _obstacles(scan: Scan, laws: Mapping[str, CountLaw], pulses: set[int]) -> dict[str, str]:
    """Return for each split the first reason why it is not valid, or an empty text."""
    found: dict[str, list[str]] = {name: [] for name in SPLITS}
    if scan.detector:
        found["photons"].append("the counts are piled up")
        if scan.detector.dead_time:
            found["pulses"].append("the pulses of a free-running detector are not independent")
    for label, law in laws.items():
        if not law.poisson:
            cause = f"the counts of {label} are not Poisson"
            cause = f"the likelihood of {label} reads earlier counts" if law.reads_earlier else cause
            found["photons"].append(cause)
            if not law.pulses:
                found["pulses"].append(cause)
        if not law.follows_dwell:
            for name in ("photons", "pulses"):
                found[name].append(f"{label} does not use scan.exposure()")
        if not law.by_bin:
            found["bins"].append(f"the likelihood of {label} has no term for each bin")
    if len(pulses) != 1:
        found["pulses"].append(
            "the numbers of pulses that are stated differ" if pulses else "the scan does not know its pulses"
        )
    return {name: causes[0] if causes else "" for name, causes in found.items()}


def _check_same_measure(laws: Mapping[str, CountLaw]) -> None:
    continuous = [label for label, law in laws.items() if not law.discrete]
    if 0 < len(continuous) < len(laws):
        raise InputError(
            f"{continuous[0]} gives the counts a density, which cannot be set against the others' probabilities; "
            "give it a distribution of whole numbers, such as dist.NegativeBinomial2"
        )
