"""What `reversible_jump` proposes. Each move turns uniform draws, `levels`, into a `Move` for every pixel.

Returns are kept in order of depth, so k of them have the prior density k! · ∏ p(signal) p(depth). A move that
would leave the allowed numbers of returns is not tried, so a move and its reverse are always equally likely.
"""

from itertools import accumulate
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, ArrayLike, Float

from lidar_ppl._compute.draws import as_normal
from lidar_ppl.inference.kernels import depth_proposal
from lidar_ppl.inference.kernels.base import LogExcess
from lidar_ppl.inference.kernels.returns import Flags, Returns, count
from lidar_ppl.likelihood.photons import Image, Photons

Levels = Float[Array, "level row col"]

LEVELS = 4 + depth_proposal.LEVELS  # the most that a move takes
UNIFORM = 0.4  # share of new depths that ignore the photons, which a bright return would otherwise monopolise
_BOLD = 0.15  # share of steps that are far longer than the posterior is wide, for a chain that is far from it
_SPLIT_WIDTHS = 1.5  # of the response: the farthest that a split puts two returns apart


class PhotonPrior(Protocol):
    @property
    def mean(self) -> ArrayLike | None: ...
    def log_prob(self, photons: Array) -> Array: ...


class Target(NamedTuple):
    """The posterior. The number of returns is uniform from `min_returns` to the number of slots.

    Attributes:
        background: None keeps it as it is.
        power: Of the likelihood. Zero leaves the prior.
        depth_excess: Corrects the depths' uniform prior.
        log_weights: Of each number of returns from 0, on (..., number), if those are not equally likely.
        photons: The scan, from `Photons.of`.
        signal: The prior on a return's expected photons at unit dwell.
    """

    photons: Photons
    signal: PhotonPrior
    background: PhotonPrior | None
    min_returns: int = 0
    power: ArrayLike = 1.0
    depth_excess: LogExcess | None = None
    log_weights: Float[Array, "*pixel number"] | None = None


class Move(NamedTuple):
    """
    Attributes:
        tried: For each kind of move, the pixels that try it.
        depths, signals: The returns that are added, and with negative signals those that are removed.
        log_ratio: Priors, proposals and Jacobian.
        guided: For the first depths: 1 if it is from `depth_proposal`, −1 if the reverse would take it from there.
    """

    tried: dict[str, Flags]
    returns: Returns
    depths: tuple[Image, ...]
    signals: tuple[Image, ...]
    log_ratio: Image
    guided: tuple[ArrayLike, ...] = ()


def update(levels: Levels, now: Returns, background: Image, target: Target, step: Image) -> Move:
    """A Gaussian step in one return's depth and log signal, about as long as their posterior is wide."""
    slot, photons = now.any(levels[0]), target.photons
    (depth, signal), stride, noise = now.at(slot), boldly(levels[1], step, photons), as_normal(levels[2:4])

    def deviation(signal: Image) -> Image:
        seen = signal * photons.dwell * target.power + 1e-6
        return jnp.minimum(stride * jnp.sqrt(seen + _under_peak(background, target)) / seen, 1)

    forth = deviation(signal)
    moved, grown = depth + forth * noise[0] * _sharpness(photons), signal * jnp.exp(forth * noise[1])
    ratio = (forth / deviation(grown)) ** 2
    log_ratio = target.signal.log_prob(grown) - target.signal.log_prob(signal) + forth * noise[1]
    log_ratio += jnp.log(ratio) + (1 - ratio) * (noise[0] ** 2 + noise[1] ** 2) / 2
    returns = now.without(slot).plus(moved, grown)
    return Move({"update": now.number > 0}, returns, (depth, moved), (-signal, grown), log_ratio)


def relocate(levels: Levels, now: Returns, background: Image, target: Target) -> Move:
    """A death and a birth at once, for a fixed number of returns. Half the time the signal is kept."""
    slot, means = now.any(levels[0]), _birth_means(background, target)
    (depth, signal), moved = now.at(slot), depth_proposal.from_levels(levels[4:], target.photons, UNIFORM)
    fresh = jnp.where(levels[1] < 0.5, signal, _draw_signal(levels[2:4], means))
    log_ratio = _log_signal_weight(fresh, means, target) - _log_signal_weight(signal, means, target)
    returns = now.without(slot).plus(moved, fresh)
    return Move({"relocate": now.number > 0}, returns, (depth, moved), (-signal, fresh), log_ratio, (-1, 1))


def birth_or_death(levels: Levels, now: Returns, background: Image, target: Target) -> Move:
    """The k + 1 of the prior cancels the death's choice, and the Jacobian is one."""
    birth, slot, means = levels[0] < 0.5, now.any(levels[1]), _birth_means(background, target)
    born = depth_proposal.from_levels(levels[4:], target.photons, UNIFORM), _draw_signal(levels[2:4], means)
    depth, signal = (jnp.where(birth, new, old) for new, old in zip(born, now.at(slot), strict=True))
    sign = jnp.where(birth, 1, -1)
    return Move(
        {"birth": birth & (now.number < len(now.depth)), "death": ~birth & (now.number > target.min_returns)},
        now.without(slot, ~birth).plus(depth, signal, birth),
        (depth,),
        (sign * signal,),
        sign * _log_signal_weight(signal, means, target),
        (sign,),
    )


def split_or_merge(levels: Levels, now: Returns, background: Image, target: Target) -> Move:
    """(r, d) becomes (u r, d − (1 − u) Δ) and ((1 − u) r, d + u Δ), which keeps the photons and their centroid.

    A merge chooses among neighbours within reach, so a split with another return between its two is refused.
    """
    split, pulse = levels[0] < 0.5, target.photons.pulse
    reach = _SPLIT_WIDTHS / pulse.table[0].max()
    close = now.close_pairs(reach)
    pairs = count(close)
    pair = count(jnp.stack(list(accumulate(close.astype(jnp.int32)))) < levels[1] * pairs)
    slot = jnp.where(split, now.any(levels[1]), pair)

    (first, its_signal), (second, other) = now.at(slot), now.at(slot + 1)
    signal = its_signal + ~split * other
    share = jnp.where(split, levels[2], its_signal / signal)
    gap = jnp.where(split, reach * levels[3] ** 2, second - first)
    depth = first + ~split * (1 - share) * gap
    near, far = (
        jnp.where(split, depth - (1 - share) * gap, first),
        jnp.where(split, depth + share * gap, second),
    )
    parts = jnp.where(split, share * signal, its_signal), jnp.where(split, (1 - share) * signal, other)

    rest = now.without(slot).without(slot, ~split)
    returns = rest.plus(jnp.where(split, near, depth), jnp.where(split, parts[0], signal)).plus(
        far, parts[1], split
    )
    fewer, choices = rest.number + 1, jnp.where(split, count(returns.close_pairs(reach)), pairs)
    log_prior = sum(map(target.signal.log_prob, parts)) - target.signal.log_prob(signal) - jnp.log(pulse.bins)
    log_proposal = -jnp.log(2 * jnp.sqrt(gap * reach))
    log_ratio = log_prior + jnp.log(fewer * (fewer + 1) / choices) - log_proposal + log_split_jacobian(signal)
    between, sign = count((rest.depth >= near) & (rest.depth <= far)) > 0, jnp.where(split, 1, -1)
    tried = {
        "split": split & (now.number > 0) & (now.number < len(now.depth)),
        "merge": ~split & (pairs > 0) & (now.number > target.min_returns),
    }
    signals = -sign * signal, sign * parts[0], sign * parts[1]
    return Move(tried, returns, (depth, near, far), signals, jnp.where(between, -jnp.inf, sign * log_ratio))


def log_split_jacobian(signal: Image) -> Image:
    """Of (r, u, d, Δ) → the two returns: r from the signals, and one from the depths."""
    return jnp.log(signal)


def boldly(level: Image, step: ArrayLike, photons: Photons) -> Image:
    """A step's length in posterior deviations. It does not depend on the state."""
    return jnp.asarray(step) * (4 + photons.total) ** (0.5 * jnp.maximum(1 - level / _BOLD, 0))


def _under_peak(background: Image, target: Target) -> Image:
    """The background photons that a faint return has to stand out from."""
    pulse = target.photons.pulse
    return background * target.photons.dwell * target.power / (pulse.bins * jnp.sum(pulse.table[0] ** 2))


def _sharpness(photons: Photons) -> Float[Array, ""]:
    """σ, for a Gaussian response. The slope sets it, so that it suits a square one too."""
    table = photons.pulse.table[0]
    return jnp.sqrt(jnp.sum(table**2) / (2 * jnp.sum(jnp.diff(table) ** 2)))


def _birth_means(background: Image, target: Target) -> Float[Array, "3 row col"]:
    """Of three exponentials: for a return as the prior expects it, for one that is barely seen, and in between."""
    usual = jnp.broadcast_to(jnp.asarray(target.signal.mean), background.shape)
    faint = (2 + 2 * jnp.sqrt(_under_peak(background, target))) / (target.photons.dwell * target.power + 1e-9)
    return jnp.stack([usual, jnp.sqrt(usual * jnp.minimum(faint, usual)), jnp.minimum(faint, usual)])


def _draw_signal(levels: Levels, means: Float[Array, "3 row col"]) -> Image:
    return -jnp.log(levels[0]) * jnp.select([levels[1] < 1 / 3, levels[1] < 2 / 3], list(means[:2]), means[2])


def _log_signal_weight(signal: Image, means: Float[Array, "3 row col"], target: Target) -> Image:
    """log(prior / proposal)."""
    return target.signal.log_prob(signal) - logsumexp(-signal / means - jnp.log(3 * means), 0)
