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
from lidar_ppl.inference.lattice.neighbourhoods import blur
from lidar_ppl.inference.lattice.planes import Surface
from lidar_ppl.inference.lattice.switching_chain import Chain, solve_chain
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.models.layers.line_cells import LineCells
from lidar_ppl.models.layers.slots import Found
from lidar_ppl.models.surface import edges, field_learning
from lidar_ppl.models.surface.brightness import Brightness
from lidar_ppl.models.surface.depth_posterior import DepthPosterior, Peak
from lidar_ppl.models.surface.problem import OWN, Others, Settings, Variant
from lidar_ppl.models.surface.stages import Solution
from lidar_ppl.priors.guided_field import onward

Volume = Float[Array, "row col cell"]

_PASSES, _BAND = 16, 16  # the second in cells; a longer step counts as a jump
_SIGNAL_PIXELS, _SHAPE_PIXELS = 4.0, 12.0  # over which they are pooled, the background as the second
_SIGNAL_SHAPE, _BACKGROUND_SHAPE = 3.0, 30.0
# Nats that a return is expected to give at a known depth: at first, at least, and at least in the whole line.
_FIRST_WORTH, _FAINTEST, _FAINTEST_LINE = 3.0, 0.5, 8.0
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
    known: dict[str, Array]
    presence: Image
    log_bayes_factor: Image
    log_posterior: Volume


def solve_line(
    photons: PhotonList,
    instrument: Instrument,
    cells: LineCells,
    settings: Settings,
    variant: Variant,
    others: Others,
) -> Found:
    """It takes what `solve_surface` does. A surface is near its estimate if within its own return's width."""
    zero, level = 0 * photons.total, (photons.total.sum() + 1) / photons.dwell.sum().clip(1e-9)
    signal = zero + instrument.signal_for(_FIRST_WORTH, level / 2)
    priors = LocalGamma(jnp.float32(1), signal), LocalGamma(jnp.float32(1), zero + level / 2)
    light = Brightness(*priors, signal, signal, priors[1].mean, jnp.zeros(2), zero)
    usual = _USUAL_SHAPE[: len(cells.shapes)] / _USUAL_SHAPE[: len(cells.shapes)].sum()
    known = settings.start()
    first = {"coupling": np.log(1 / _SWITCH - 1) / 2, "jump_odds": _FIRST_JUMPS, "edge_weight": 0.0}
    known |= {
        name: jnp.where(settings.free[name], x, known[name]) for name, x in first.items() if name in known
    }
    volume = jnp.zeros((*zero.shape, len(cells.depth)))
    start = _State(light, zero + usual[:, None, None], known, zero, zero, volume)
    one_pass = partial(_one_pass, photons, instrument, cells, settings, variant, others)
    state, path = lax.scan(one_pass, start, jnp.arange(_PASSES))

    posterior = jax.nn.softmax(state.log_posterior)
    peak = Peak.of(posterior, cells, instrument.fwhm)
    depths = DepthPosterior.of(posterior, cells, peak, *_refined(state.log_posterior, cells, peak))
    own_width = cells.step / jnp.tensordot(state.mixture, cells.shapes, (0, 0)).max(-1)
    near = depths.within(jnp.maximum(own_width, instrument.fwhm), depths.mean)
    depth, surface = depths.summarise(instrument.fwhm, depths.mean), Surface(depths.mean, zero, zero)
    highest = depths.mass, depths.deviation
    solution = Solution(state.presence, state.log_bayes_factor, state.light, path, depth, surface, highest)
    return Found(solution, near, state.mixture[0])


def _one_pass(
    photons: PhotonList,
    instrument: Instrument,
    cells: LineCells,
    settings: Settings,
    variant: Variant,
    others: Others,
    last: _State,
    turn: Array,
) -> tuple[_State, dict[str, Array]]:
    size, axis = photons.total.shape, int(photons.total.shape[0] == 1)
    field = settings.field_at(last.known)
    rest = others.crowding(photons, last.light.own_background)
    logs = _log_bayes_factors(rest, cells, last) + jnp.log(others.room(cells) + 1e-20)
    logs = jnp.where(cells.width > 0, logs, -1e4)

    logits = last.known["guide_weight"] * photons.guide.edges if photons.guide else jnp.zeros((2, *size))
    steps, jumps = edges.transitions(
        field, logits, photons.inside, cells.step / instrument.unit, variant.size, _BAND
    )
    steps = jnp.broadcast_to(steps[axis], (2 * _BAND + 1, *size)).reshape(2 * _BAND + 1, -1).T
    switch, levels = (
        jax.nn.sigmoid(-2 * last.known["coupling"]),
        jax.random.uniform(jax.random.key(turn), (2, *size)),
    )
    chain = Chain(
        logs.reshape(-1, len(cells.depth)),
        cells.width / cells.width.sum(),
        steps,
        jumps[axis].ravel(),
        switch,
    )
    prior, there, cell = (x.reshape(*size, *x.shape[1:]) for x in solve_chain(chain, levels[0].ravel()))
    log_posterior = prior[:, :, 1] + logs
    present, absent, unseen = (
        jax.nn.logsumexp(x, -1) for x in (log_posterior, prior[:, :, 0], prior[:, :, 1])
    )
    presence = jax.nn.sigmoid(present - absent) * photons.inside

    light, mixture = _learn_light(rest, instrument, cells, settings, last, there * photons.inside, cell)
    depth, both = cells.depth[cell] + cells.step * (levels[1] - 0.5), edges.present(photons.inside)
    free = {name: x for name, x in settings.free.items() if name not in (*OWN, "edge_weight")}
    given = (onward(depth) - depth) / instrument.unit, both * there * onward(there), variant.size
    found = field_learning.learn_any(field, free, *given) if free else {}
    switch = (jnp.sum(both * (there != onward(there))) + _SWITCH * _SWITCH_PIXELS) / (
        both.sum() + _SWITCH_PIXELS
    )
    found["coupling"] = jnp.log(1 / switch - 1).clip(0) / 2
    known = jax.tree.map(jnp.where, settings.free, last.known | found, last.known)
    return _State(light, mixture, known, presence, present - unseen, log_posterior), known


def _rest(cells: LineCells, cell: Array, crowding: Array) -> Array:
    """Each photon's cell's rate from all but this slot, over the pixel's background."""
    return look_up(cells.background, cell) + crowding * cells.step / cells.width.sum() + 1e-12


def _log_bayes_factors(photons: PhotonList, cells: LineCells, last: _State) -> Volume:
    """The signal is integrated out under Jensen's bound, with each photon's share of signal taken at its last mean."""
    number, (shape, mean), dwell = len(cells.depth), last.light.signal, photons.dwell[..., None]
    tables = jnp.tensordot(last.mixture, cells.shapes[:, ::-1], (0, 0)).ravel()
    odds = mean / last.light.own_background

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
    expected = mean[..., None] * dwell * jnp.tensordot(last.mixture, cells.seen, (0, 0))
    logs += gammaln(shape + returned) - gammaln(shape) - returned * jnp.log(shape)
    return logs - (shape + returned) * jnp.log1p(expected / shape)


def _learn_light(
    photons: PhotonList,
    instrument: Instrument,
    cells: LineCells,
    settings: Settings,
    last: _State,
    there: Image,
    drawn: Array,
) -> tuple[Brightness, Array]:
    """From a draw of presence and depth, by sharing out each photon among the shapes and the background."""
    dwell, parts = photons.dwell, last.mixture * last.light.own_signal / last.light.own_background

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
    background = settings.background.combined(
        LocalGamma(jnp.float32(_BACKGROUND_SHAPE), local), level, around, dwell
    )
    own_background = (background.shape + stray) / (background.shape / background.mean + dwell)

    usual = dwell.sum().clip(1e-9) / (dwell > 0).sum().clip(1)
    worth = jnp.maximum(_FAINTEST, _FAINTEST_LINE / photons.inside.sum())
    # A broad return meets more of the background. Were it let be as faint as a sharp one, nothing could refute it.
    breadth = (cells.shapes[0] ** 2).sum() / (jnp.tensordot(mixture, cells.shapes, (0, 0)) ** 2).sum(-1)
    faintest = instrument.signal_for(worth, breadth * own_background * usual) / usual
    faintest *= settings.signal.mean < 0
    overall = ((there * returned).sum() + 1) / ((there * seen).sum() + 1 / last.light.signal.mean.mean())
    sums = blur(there * jnp.stack([returned, seen]), _SIGNAL_PIXELS)
    local = (sums[0] + 1) / (
        sums[1] + 1 / jnp.minimum(overall, instrument.signal_for(_FIRST_WORTH, local * usual) / usual)
    )
    shape, mean = settings.signal.combined(
        LocalGamma(jnp.float32(_SIGNAL_SHAPE), local), overall, around, dwell
    )
    signal = LocalGamma(shape, jnp.maximum(mean, faintest))
    rate = shape / signal.mean + seen
    own = (shape + returned) / rate, jnp.sqrt(shape + returned) / rate
    return Brightness(
        signal, background, *own, own_background, jnp.stack([overall, level]), 0 * rate
    ), mixture


def _refined(log_posterior: Volume, cells: LineCells, peak: Peak) -> tuple[Image, Image]:
    """The peak's mean and variance. One that is narrower than a cell is the Gaussian through its three best cells."""
    best = log_posterior.argmax(-1, keepdims=True).clip(1, len(cells.depth) - 2)
    before, top, behind = jnp.moveaxis(jnp.take_along_axis(log_posterior, best + np.arange(-1, 2), -1), -1, 0)
    bend = 2 * top - before - behind
    narrow = (bend > 2) & (top >= jnp.maximum(before, behind)) & (bend < 1e3 + abs(top) / 2)
    mean = cells.depth[best[..., 0]] + cells.step * (behind - before) / 2 / bend
    return jnp.where(narrow, mean, peak.mean), jnp.where(narrow, cells.step**2 / bend, peak.variance)
