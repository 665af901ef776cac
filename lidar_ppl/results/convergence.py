"""Whether the chains converged, in the scene's summaries and in each pixel: lines of words, and the finding."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lidar_ppl._util.findings import NOT_CONVERGED, finding
from lidar_ppl.inference.mcmc.chains import Chains
from lidar_ppl.inference.mcmc.mixing import Mixing

_GOOD_RHAT, _GOOD_ESS = 1.05, 100  # of a summary
# Four half chains with 100 effective draws in all exceed this R-hat by chance in one value of a thousand, and a pixel
# may have some tens of values.
_PIXEL_RHAT, _POOR_PIXELS = 1.1, 0.05
_DISPUTED = 0.02  # share of pixels


class _Check(NamedTuple):
    """A line of the diagnostics. If it `failed`, the finding repeats it."""

    text: str
    failed: bool


def verdict(
    chains: Chains, chances: Float[np.ndarray, "chain row col *kind"] | None, of: str
) -> tuple[list[tuple[str, str]], list[str]]:
    """Labelled lines, and the finding if there is one. `chances` are each chain's probabilities `of` something."""
    checks = {"Chains": of_summaries(Mixing.of(chains.scalars), chains.target_ess or _GOOD_ESS)}
    if chains.rhat:
        checks["Pixels"] = _of_pixels(chains)
    if chances is not None and len(chances) > 1:
        checks["Maps"] = _of_chances(chances, of)
    lines = [(label, check.text) for label, check in checks.items()]
    if not (faults := [check.text for check in checks.values() if check.failed]):
        return lines, []
    draws = max((x.shape[1] for x in (chains.scalars | chains.statistics).values()), default=0)
    if chains.target_ess:
        remedy = f"with target_ess={chains.target_ess} the chains stopped at {draws:,} draws; raise warmup and draws"
    else:
        remedy = "raise warmup and draws, or set target_ess"
    return lines, [finding(NOT_CONVERGED, "; ".join([*faults, remedy]))]


def worst_rhat(chains: Chains) -> Float[np.ndarray, "row col"]:
    return reduce(np.fmax, chains.rhat.values())


def of_summaries(mixing: Mixing, wanted_ess: float) -> _Check:
    stuck, rhat, ess = mixing
    if stuck:
        return _Check(f"stuck, each chain at its own {' and '.join(stuck)}", True)
    if not rhat:
        return _Check("every summary is certain", False)
    worst, fewest = max(rhat, key=rhat.__getitem__), min(ess, key=ess.__getitem__)
    figures = f"R-hat at most {rhat[worst]:.2f} ({worst}), effective sample size at least {ess[fewest]:.0f} ({fewest})"
    slow = [name for name in rhat if rhat[name] > _GOOD_RHAT or ess[name] < wanted_ess]
    words = f"too few draws to quote an interval for {', '.join(slow)}" if slow else "well mixed"
    return _Check(f"{figures}: {words}", bool(slow))


def _of_pixels(chains: Chains) -> _Check:
    if np.isnan(worst := worst_rhat(chains)).all():
        return _Check("too few draws followed the checkpoint to give the pixels an R-hat", False)
    share, each = np.mean(worst > _PIXEL_RHAT), {x: np.mean(y > _PIXEL_RHAT) for x, y in chains.rhat.items()}
    parts = ", ".join(f"{name} {x:.1%}" for name, x in each.items() if x)
    text = f"R-hat is above {_PIXEL_RHAT} in {share:.1%} of the pixels" + f" ({parts})" * bool(parts)
    return _Check(text, bool(share > _POOR_PIXELS))


def _of_chances(chances: Float[np.ndarray, "chain row col *kind"], of: str) -> _Check:
    spread = np.ptp(chances, 0)
    disputed = np.mean(spread.reshape(*spread.shape[:2], -1).max(-1) > 0.5)
    text = f"the chains' probabilities of {of} differ by over 0.5 in {disputed:.1%} of the pixels"
    return _Check(text, bool(disputed > _DISPUTED))
