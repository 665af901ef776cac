"""The evidence for a surface at every depth of a coarse grid."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from lidar_ppl._compute.blocks import PixelBlock
from lidar_ppl._compute.xla import log1p
from lidar_ppl.inference.evidence.correlation import DepthGrid, correlate
from lidar_ppl.inference.evidence.quadrature import (
    Rates,
    Rule,
    Shapes,
    log_constant,
    log_prior_weight,
    log_rest,
)

# The nodes serve any peak up to this many photons, plus this many standard deviations of the background
# under it. A stronger one is under-estimated, but dwarfs all other depths, and is then refined.
_REACH_PHOTONS = 16.0
_REACH_SIGMAS = 6.0


class CoarseEvidence(NamedTuple):
    """
    Attributes:
        log_evidence: log BF(d) at each cell's middle.
        rest: The posterior mean, given that depth, of the background's share of n + αr + αb.
        quadrature_tail: The part of the integral in the rule's last node. Unless it is small, the rule fell short.
    """

    log_evidence: Float[Array, "pixel cell"]
    rest: Float[Array, "pixel cell"]
    quadrature_tail: Float[Array, "pixel cell"]


def coarse_evidence(block: PixelBlock, rates: Rates, shapes: Shapes, grid: DepthGrid) -> CoarseEvidence:
    pulse, photons = grid.pulse, block.total[:, None]
    rule = _choose_rule(block.total, rates, shapes, grid)
    terms = correlate(block, grid, rule.share / rule.rest * rates.contrast(pulse.bins)[:, None])
    terms = terms.swapaxes(1, 2)
    weight = log_prior_weight(rule, shapes) + photons * log_rest(rule)
    weight += log_constant(block.total, rates, shapes)[:, None]

    power = photons + shapes.signal + shapes.background

    def part(first: int, stop: int, cut_off: bool) -> CoarseEvidence:
        # XLA's CPU backend is ten times slower at reducing a middle axis than at adding its slices.
        nodes = range(terms.shape[1])
        logs = [terms[:, k, first:stop] + weight[:, k, None] for k in nodes]
        rests = [rule.rest[:, k, None] for k in nodes]
        if cut_off:
            cut = pulse.missed(grid.depths[first:stop]) / (1 + rates.signal[:, None])
            logs = [logs[k] - power * log1p(-cut * rule.share[:, k, None]) for k in nodes]
            rests = [rests[k] / (1 - cut * rule.share[:, k, None]) for k in nodes]
        top = reduce(jnp.maximum, logs)
        parts = [jnp.exp(log - top) for log in logs]
        total = reduce(jnp.add, parts)
        rest = reduce(jnp.add, map(jnp.multiply, parts, rests))
        return CoarseEvidence(top + jnp.log(total), rest / total, parts[-1] / total)

    if pulse.lost is not None:
        return part(0, grid.cells, True)
    # Only the cells near the ends of the window lose part of the response, and pay for the logarithm.
    early, late = grid.early, grid.late
    pieces = part(0, early, True), part(early, late, False), part(late, grid.cells, True)
    return CoarseEvidence(*(jnp.concatenate(same, 1) for same in zip(*pieces, strict=True)))


def _choose_rule(photons: Float[Array, "pixel"], rates: Rates, shapes: Shapes, grid: DepthGrid) -> Rule:
    """The tightest rule on the ladder that still reaches a clear peak."""
    pulse = grid.pulse
    under_peak = photons / (pulse.bins * jnp.sum(pulse.table[0] ** 2))
    # A prior that expects little background claims some of what lies under the peak as signal.
    claimed = under_peak * jnp.clip(1 - pulse.bins / rates.contrast(pulse.bins), 0)
    signal = shapes.signal + claimed
    clear = signal + _REACH_PHOTONS + _REACH_SIGMAS * jnp.sqrt(under_peak + signal)
    needed = clear / (photons + shapes.signal + shapes.background + _REACH_PHOTONS)
    rung = jnp.clip(jnp.sum(shapes.ladder.share[:, -1] >= needed[:, None], 1) - 1, 0)
    return Rule(*(part[rung] for part in shapes.ladder))
