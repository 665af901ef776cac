"""The surfaces that have been found so far, and what they leave of the photons for one more."""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl._compute.xla import look_up
from lidar_ppl.inference.evidence.fisher_scoring import Instrument
from lidar_ppl.inference.lattice.engine.problem import Others
from lidar_ppl.inference.lattice.engine.solution import Solution
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.models.layers import tails
from lidar_ppl.models.layers.tails import Lags

Stack = Float[Array, "slot row col"]


class Found(NamedTuple):
    """One slot's solution; the probability that its surface is `near` its estimate; and `sharp`, as in `Slots`."""

    solution: Solution
    near: Image
    sharp: Image


class Slots(NamedTuple):
    """Depths are in the scan's own bins, and signals at unit dwell.

    Attributes:
        presence: The probability of a surface at any depth.
        probability: That there is one, and within its return's own width of `depth`.
        confidence: That a surface lies within the response's width of `depth`, if there is one.
        down, across: Its slopes.
        sharp: The share of the signal that has the response's own shape.
        tail: As `learn_tails` gives it.
    """

    presence: Stack
    probability: Stack
    depth: Stack
    deviation: Stack
    low: Stack
    high: Stack
    confidence: Stack
    down: Stack
    across: Stack
    signal: Stack
    signal_sd: Stack
    sharp: Stack
    tail: Float[Array, "slot row col lag"]

    @classmethod
    def empty(cls, number: int, size: tuple[int, ...]) -> Self:
        images = [np.zeros((number, *size), np.float32)] * (len(cls._fields) - 1)
        return cls(*images, np.zeros((number, *size, tails.CELLS), np.float32))  # type: ignore[arg-type, call-arg]


@jax.jit
def reordered(slots: Slots, order: Int[Array, "slot row col"]) -> Slots:
    return jax.tree.map(lambda x: jnp.take_along_axis(x, jnp.expand_dims(order, range(3, x.ndim)), 0), slots)


@jax.jit
def left_for(
    slot: Array, slots: Slots, background: Image, photons: PhotonList, instrument: Instrument
) -> tuple[Image, Others]:
    """Each pixel's photons that are not expected to be of the other slots' returns, and those returns."""
    lags, mine = Lags.of(instrument), (jnp.arange(len(slots.depth)) == slot)[:, None, None]
    signal = slots.probability * slots.signal * photons.dwell

    def rate(signal: Stack, owner: Array, time: Array) -> Array:
        def of_one(signal: Image, sharp: Image, depth: Image, tail: Array) -> Array:
            lag = time - look_up(depth, owner)
            cell, within = lags.cell(lag)
            return look_up(signal, owner) * (
                look_up(sharp, owner) * instrument.at(lag)[0]
                + within * look_up(tail, owner * tails.CELLS + cell)
            )

        return instrument.bins * jax.vmap(of_one)(signal, slots.sharp, slots.depth, slots.tail)

    def add(taken: Array, owner: Array, time: Array, count: Array, stray: Array) -> Array:
        each = rate(signal, owner, time)
        stray += look_up(background * photons.dwell, owner) * look_up(instrument.background, time)
        return taken.at[owner].add(count * (each * ~mine[:, 0]).sum(0) / (each.sum(0) + stray + 1e-12))

    taken = photons._replace(crowding=photons.stray).fold(add, jnp.zeros(background.size))
    known = photons.map(lambda owner, time: rate(signal * ~mine, owner, time).sum(0))
    return (photons.total - taken.reshape(background.shape)).clip(0), Others(
        known, slots.depth, slots.probability * ~mine, instrument.unit
    )


@partial(jax.jit, static_argnums=5)
def filled(
    slot: Array,
    slots: Slots,
    found: Found,
    photons: PhotonList,
    instrument: Instrument,
    with_tails: bool,
) -> Slots:
    """With what was found in one slot."""
    solution, near, sharp = found
    light, depth, lags = solution.light, solution.depth[0], Lags.of(instrument)
    own = (
        solution.presence,
        solution.presence * near,
        *solution.depth,
        *solution.surface[1:],
        light.signal.mean,
        light.signal.deviation,
        sharp,
        jnp.zeros(()),
    )
    slots = Slots(*(x.at[slot].set(new) for x, new in zip(slots, own, strict=True)))
    if not with_tails:
        return slots

    def add(counts: Array, owner: Array, time: Array, count: Array, _: Array) -> Array:
        cell, within = lags.cell(time - look_up(depth, owner))
        return counts.at[owner * tails.CELLS + cell].add(count * within)

    counts = photons.fold(add, jnp.zeros(depth.size * tails.CELLS)).reshape(*depth.shape, -1)
    others = (slots.probability * slots.signal * slots.sharp).at[slot].set(0)[..., None]
    elsewhere = (others * lags.shares(instrument, slots.depth - depth)).sum(0)
    elsewhere += light.background.mean[..., None] * tails.background_shares(instrument, depth)
    dwell, weight = photons.dwell, solution.presence * near * photons.inside
    tail = tails.learn_tails(
        instrument, counts, elsewhere * dwell[..., None], light.signal.mean * dwell, sharp, depth, weight
    )
    return slots._replace(tail=slots.tail.at[slot].set(tail))
