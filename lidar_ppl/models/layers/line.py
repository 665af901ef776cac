"""One slot of a scan that is one line of pixels, where presence and depth have exact marginals.

The hyperparameters are learned by stochastic EM. So is each return's shape, as a local mixture of the response, a
broader one, and three with tails: under water or ice most of a return's photons may come from below its surface.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl._compute.xla import look_up, unfused
from lidar_ppl.inference.evidence.fisher_scoring import Instrument
from lidar_ppl.inference.evidence.plug_in import LocalGamma
from lidar_ppl.inference.lattice import transitions
from lidar_ppl.inference.lattice.depth_posterior import DepthPosterior, Peak
from lidar_ppl.inference.lattice.engine import hyperparameters
from lidar_ppl.inference.lattice.engine.brightness import Brightness, LocalLevel, Rate
from lidar_ppl.inference.lattice.engine.problem import OF_FIELD, Hyperparameters, Others, Priors, Variant
from lidar_ppl.inference.lattice.engine.refinement import Own
from lidar_ppl.inference.lattice.engine.solution import Solution
from lidar_ppl.inference.lattice.neighbourhoods import blur
from lidar_ppl.inference.lattice.planes import Surface
from lidar_ppl.inference.lattice.switching_chain import BandedMoves, Chain
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.models.layers.line_cells import LineCells
from lidar_ppl.models.layers.model import Layers
from lidar_ppl.priors.guided_field import onward

Volume = Float[Array, "row col cell"]

_PASSES, _BAND = 16, 16  # A step of more than `_BAND` cells counts as a jump.
_SIGNAL_PIXELS, _SHAPE_PIXELS = 4.0, 12.0  # The signal, and the shape and background, are pooled so widely.
_SIGNAL_SHAPE, _BACKGROUND_SHAPE = 3.0, 30.0
# These are a return's expected log Bayes factor at a known depth: at first, at least, and at least in the whole line.
_FIRST_EVIDENCE, _FAINTEST, _FAINTEST_LINE = 3.0, 0.5, 8.0
_USUAL_SHAPE, _USUAL_PHOTONS = np.array([0.6, 0.1, 0.1, 0.1, 0.1], np.float32), 5.0
_SWITCH, _SWITCH_PIXELS = (
    0.005,
    200.0,
)  # the chance that presence changes before it is learned, and its weight
_FIRST_JUMPS = 0.005


class _State(NamedTuple):
    """`mixture` has the weights of the shapes, and `known` the hyperparameters."""

    light: Brightness
    mixture: Float[Array, "shape row col"]
    known: Hyperparameters
    presence: Image
    log_bayes_factor: Image
    log_posterior: Volume


def solve_line(
    photons: PhotonList,
    instrument: Instrument,
    cells: LineCells,
    priors: Priors,
    variant: Variant,
    others: Others,
) -> tuple[Solution, DepthPosterior, Image, Image]:
    """Find one surface in each pixel.

    The two images are the probability that it lies within its return's own width of the estimate, and the share of
    its signal that has the response's own shape.
    """
    zero, level = 0 * photons.total, (photons.total.sum() + 1) / photons.dwell.sum().clip(1e-9)
    signal = zero + instrument.signal_for(_FIRST_EVIDENCE, level / 2)
    first_signal, first_background = LocalGamma(zero + 1, signal), LocalGamma(zero + 1, zero + level / 2)
    light = Brightness(Rate(first_signal, first_signal), Rate(first_background, first_background))
    usual = _USUAL_SHAPE[: len(cells.shapes)] / _USUAL_SHAPE[: len(cells.shapes)].sum()
    first = {"coupling": np.log(1 / _SWITCH - 1) / 2, "slope_spread": 0.0}
    first |= {f"{OF_FIELD}jump_odds": _FIRST_JUMPS, f"{OF_FIELD}edge_weight": 0.0}
    known = priors.chosen({name: first.get(name, x) for name, x in priors.start.items()})
    volume = jnp.zeros((*zero.shape, len(cells.depth)))
    start = _State(light, zero + usual[:, None, None], known, zero, zero, volume)
    one_pass = partial(_one_pass, photons, instrument, cells, priors, variant, others)
    state, path = lax.scan(one_pass, start, jnp.arange(_PASSES))

    posterior = jax.nn.softmax(state.log_posterior)
    peak = Peak.of(posterior, cells, instrument.fwhm)
    depths = DepthPosterior.of(posterior, cells, peak, *_refined(state.log_posterior, cells, peak))
    own_width = cells.step / jnp.tensordot(state.mixture, cells.shapes, (0, 0), precision="highest").max(-1)
    near = depths.within(jnp.maximum(own_width, instrument.fwhm), depths.mean)
    depth, surface = depths.summarise(instrument.fwhm, depths.mean), Surface(depths.mean, zero, zero)
    highest = depths.mass, depths.deviation
    solution = Solution(
        state.presence,
        state.log_bayes_factor,
        state.light,
        path,
        depth,
        depths.overall_mean(),
        surface,
        highest,
        Own(surface.depth, zero, zero + jnp.nan),
    )
    return solution, depths, near, state.mixture[0]


def _one_pass(
    photons: PhotonList,
    instrument: Instrument,
    cells: LineCells,
    priors: Priors,
    variant: Variant,
    others: Others,
    last: _State,
    turn: Array,
) -> tuple[_State, dict[str, Array]]:
    size, axis = photons.total.shape, int(photons.total.shape[0] == 1)
    field = priors.field_at(last.known)
    rest = others.crowding(photons, last.light.background.mean)
    logs = _log_bayes_factors(rest, cells, last) + jnp.log(others.room(cells) + 1e-20)
    logs = jnp.where(cells.width > 0, logs, -1e4)

    logits = last.known["guide_weight"] * photons.guide.edges if photons.guide else jnp.zeros((2, *size))
    steps, odds = transitions.of_field(field, size, cells.step / instrument.unit, variant.size, _BAND)
    jumps = transitions.jump_probabilities(jnp.log(odds + 1e-30) + logits, photons.inside)
    steps = jnp.broadcast_to(steps[axis], (2 * _BAND + 1, *size)).reshape(2 * _BAND + 1, -1).T
    switch = jax.nn.sigmoid(-2 * last.known["coupling"])
    levels = jax.random.uniform(jax.random.key(turn), (3, *size))
    anywhere, flat = cells.width / cells.width.sum(), logs.reshape(-1, 1, len(cells.depth))
    best = flat.max(-1, keepdims=True).clip(0)
    chain = Chain(
        jnp.exp((jnp.concatenate([0 * flat, flat], 1) - best).clip(-25)) * (anywhere > 0),
        jnp.stack([anywhere / 2] * 2),
        jnp.where(jnp.eye(2, dtype=bool), 1 - switch, switch),
        BandedMoves(steps, jumps[axis].ravel(), jnp.broadcast_to(anywhere, (len(flat), anywhere.size))),
    )
    forward = chain.forward()
    prior = (jnp.log(forward) + jnp.log(chain.backward())).reshape(*size, 2, -1)
    prior = jnp.where(anywhere > 0, prior, -1e4)
    there, cell = (x.reshape(size) for x in chain.draw(forward, levels[::2].reshape(2, -1).T))
    log_posterior = prior[:, :, 1] + logs
    present, absent, unseen = (
        jax.nn.logsumexp(x, -1) for x in (log_posterior, prior[:, :, 0], prior[:, :, 1])
    )
    presence = jax.nn.sigmoid(present - absent) * photons.inside

    light, mixture, found = _learn_light(rest, instrument, cells, priors, last, there * photons.inside, cell)
    depth, both = cells.depth[cell] + cells.step * (levels[1] - 0.5), transitions.present(photons.inside)
    if names := [x for x in last.known if x.startswith(OF_FIELD) and x != f"{OF_FIELD}edge_weight"]:
        steps, weight = (onward(depth) - depth) / instrument.unit, both * there * onward(there)
        found |= hyperparameters.of_any_field(priors, last.known, names, steps, weight, variant.size)
    switch = (jnp.sum(both * (there != onward(there))) + _SWITCH * _SWITCH_PIXELS) / (
        both.sum() + _SWITCH_PIXELS
    )
    found["coupling"] = jnp.log(1 / switch - 1).clip(0) / 2
    known = priors.chosen(last.known | found)
    return _State(light, mixture, known, presence, present - unseen, log_posterior), known


def _rest(cells: LineCells, cell: Array, crowding: Array) -> Array:
    """Each photon's cell's rate from all but this slot, over the pixel's background."""
    return look_up(cells.background, cell) + crowding * cells.step / cells.width.sum() + 1e-12


def _log_bayes_factors(photons: PhotonList, cells: LineCells, last: _State) -> Volume:
    """The signal is integrated out under Jensen's bound, with each photon's share of signal taken at its last mean."""
    number, (shape, mean), dwell = len(cells.depth), last.light.signal.prior, photons.dwell[..., None]
    shape = shape[..., None]
    tables = jnp.tensordot(last.mixture, cells.shapes[:, ::-1], (0, 0), precision="highest").ravel()
    odds = mean / last.light.background.mean

    def add(total: Array, owner: Array, time: Array, count: Array, crowding: Array) -> Array:
        cell = time // cells.step.astype(int)
        first = (2 * owner + 1) * number - 1 - cell
        heights = jax.vmap(lambda x: lax.dynamic_slice_in_dim(tables, x, number))(first)
        heights, own = unfused((heights, look_up(odds, owner) / _rest(cells, cell, crowding)))
        ratio = 1 + heights * own[:, None]
        added = count[:, None] * jnp.concatenate([jnp.log(ratio), 1 - 1 / ratio], 1)
        return total.at[owner].add(unfused(added), mode="promise_in_bounds")

    logs, returned = jnp.split(
        photons.fold(add, jnp.zeros((odds.size, 2 * number))).reshape(*odds.shape, -1), 2, -1
    )
    expected = mean[..., None] * dwell * jnp.tensordot(last.mixture, cells.seen, (0, 0), precision="highest")
    logs += gammaln(shape + returned) - gammaln(shape) - returned * jnp.log(shape)
    return logs - (shape + returned) * jnp.log1p(expected / shape)


def _learn_light(
    photons: PhotonList,
    instrument: Instrument,
    cells: LineCells,
    priors: Priors,
    last: _State,
    there: Image,
    drawn: Array,
) -> tuple[Brightness, Array, Hyperparameters]:
    """From a draw of presence and depth, by sharing out each photon among the shapes and the background."""
    dwell, parts = photons.dwell, last.mixture * last.light.signal.mean / last.light.background.mean

    def add(total: Array, owner: Array, time: Array, count: Array, crowding: Array) -> Array:
        cell = time // cells.step.astype(int)
        rates = (
            parts.reshape(len(parts), -1)[:, owner]
            * cells.shapes[:, cell - look_up(drawn, owner) + len(cells.depth)]
        )
        rest = _rest(cells, cell, crowding)
        stray = look_up(cells.background, cell) / (rest + look_up(there, owner) * rates.sum(0))
        return total.at[owner].add(count[:, None] * jnp.c_[(rates / (rest + rates.sum(0))).T, stray])

    shares = photons.fold(add, jnp.zeros((dwell.size, len(parts) + 1))).T.reshape(-1, *dwell.shape)
    returned, stray, seen = (
        shares[:-1].sum(0),
        shares[-1],
        dwell * (last.mixture * cells.seen[:, drawn]).sum(0),
    )
    pooled = (
        blur(there * shares[:-1], _SHAPE_PIXELS) + _USUAL_PHOTONS * _USUAL_SHAPE[: len(parts), None, None]
    )
    mixture = pooled / pooled.sum(0)

    around = (blur(dwell, _SHAPE_PIXELS) - dwell).clip(1e-9)
    level = (stray.sum() + 0.5) / dwell.sum().clip(1e-9)
    local = (blur(stray, _SHAPE_PIXELS) + 1) / (around + dwell + 1 / level)
    background = _about_level(
        "background", priors, LocalGamma(jnp.float32(_BACKGROUND_SHAPE), local), level, around, dwell
    )
    own_background = (background.shape + stray) / (background.shape / background.mean + dwell)

    usual = dwell.sum().clip(1e-9) / (dwell > 0).sum().clip(1)
    evidence = jnp.maximum(_FAINTEST, _FAINTEST_LINE / photons.inside.sum())
    # A broad return overlaps more of the background, so it needs more photons than a sharp one to be told from none.
    breadth = (cells.shapes[0] ** 2).sum() / (
        jnp.tensordot(mixture, cells.shapes, (0, 0), precision="highest") ** 2
    ).sum(-1)
    faintest = instrument.signal_for(evidence, breadth * own_background * usual) / usual
    faintest *= ~priors.is_given["signal_photons"]
    overall = ((there * returned).sum() + 1) / (
        (there * seen).sum() + 1 / last.light.signal.prior.mean.mean()
    )
    sums = blur(there * jnp.stack([returned, seen]), _SIGNAL_PIXELS)
    local = (sums[0] + 1) / (
        sums[1] + 1 / jnp.minimum(overall, instrument.signal_for(_FIRST_EVIDENCE, local * usual) / usual)
    )
    shape, mean = _about_level(
        "signal", priors, LocalGamma(jnp.float32(_SIGNAL_SHAPE), local), overall, around, dwell
    )
    signal = LocalGamma(shape, jnp.maximum(mean, faintest))
    light = Brightness(
        Rate(signal, LocalGamma(shape + returned, (shape + returned) / (shape / signal.mean + seen))),
        Rate(background, LocalGamma(background.shape + stray, own_background)),
    )
    found = {
        "signal_photons": overall,
        "background_photons": level,
        "signal_spread": LocalLevel(signal.mean, jnp.zeros(())).spread(overall, there),
        "background_spread": LocalLevel(background.mean, jnp.zeros(())).spread(level, photons.inside),
    }
    return light, mixture, found


def _about_level(
    name: str, priors: Priors, local: LocalGamma, overall: Array, others: Image, dwell: Image
) -> LocalGamma:
    """Return the prior on the signal or the background: the `local` one, as far as the user has given nothing else.

    With a given spread, the local mean is a noisy measurement of a log-normal level, made with the `others`' dwell.
    """
    stated, has_mean = getattr(priors, name), priors.is_given[f"{name}_photons"]
    mean = jnp.where(has_mean, priors.given[f"{name}_photons"] * stated.mean, overall).clip(1e-12)
    shape = jnp.where(has_mean | (stated.shape != getattr(Layers, name).shape), stated.shape, local.shape)
    noise, spread = (2 / mean + dwell / shape) / others, priors.given[f"{name}_spread"]
    trust = jnp.where(priors.is_given[f"{name}_spread"], spread**2 / (spread**2 + noise), 1)
    unexplained = ((1 - trust) * dwell).sum() / dwell.sum().clip(1e-9) * spread**2
    mean = jnp.exp((1 - trust) * jnp.log(mean) + trust * jnp.log(local.mean.clip(1e-20)))
    return LocalGamma(jnp.full(mean.shape, shape / (1 + (1 + shape) * unexplained)), mean)


def _refined(log_posterior: Volume, cells: LineCells, peak: Peak) -> tuple[Image, Image]:
    """The peak's mean and variance. One that is narrower than a cell is the Gaussian through its three best cells."""
    best = log_posterior.argmax(-1, keepdims=True).clip(1, len(cells.depth) - 2)
    before, top, behind = jnp.moveaxis(jnp.take_along_axis(log_posterior, best + np.arange(-1, 2), -1), -1, 0)
    bend = 2 * top - before - behind
    narrow = (bend > 2) & (top >= jnp.maximum(before, behind)) & (bend < 1e3 + abs(top) / 2)
    mean = cells.depth[best[..., 0]] + cells.step * (behind - before) / 2 / bend
    return jnp.where(narrow, mean, peak.mean), jnp.where(narrow, cells.step**2 / bend, peak.variance)
