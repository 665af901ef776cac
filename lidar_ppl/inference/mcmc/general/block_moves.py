"""Metropolis–Hastings moves of whole blocks of a field's pixels, which mix where a strong field freezes single pixels.

The field says which blocks there are. All blocks of one kind propose at once, so a move costs one evaluation of the
program. A block of continuous values steps along its profile. One of depths may instead shift so that one of its pixels
lands near that pixel's photons. One of labels adds the same number to all of them, modulo their number.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from lidar_ppl._compute.draws import as_normal, draw_uniform
from lidar_ppl.inference.mcmc.general import proposals
from lidar_ppl.inference.mcmc.general.layout import Guides, Layout, depth_scale
from lidar_ppl.inference.mcmc.general.statement import Sites, Statement, Values
from lidar_ppl.inference.program.trace import Site
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.priors.blocks import Blocks, MovesInBlocks, block_sums
from lidar_ppl.priors.capabilities import BLOCK_MOVES, offers
from lidar_ppl.priors.field import of_labels

Steps = Float[Array, "kind"]

_MOST_MOVES = 16  # in a sweep; with few kinds of block, it is two for each kind
_JUMPS = 0.2  # the share of the moves of depths that go to the photons
_EVENLY = 0.4  # the share of the moves whose kind is chosen without regard to its step
_ACCEPTANCE = 0.4
_FIRST_STEP = 0.01  # of the field's window
_LONGEST = 15.0  # the logarithm of a step, which under an improper prior would grow without end


class _State(NamedTuple):
    """`others` is each pixel's sum of the terms that its value reaches, apart from the field's own density."""

    image: Image
    others: Image
    log_steps: Steps


def init(sites: Sites, fields: frozenset[str]) -> dict[str, Steps]:
    """Return the logarithms of the first steps, for those of the fields that move in blocks."""
    stated = {name: sites[name].fn for name in sorted(fields)}
    return {
        name: jnp.full(fn.field.count_blocks(fn.size).shape, jnp.log(_FIRST_STEP * fn.field.window), float)
        for name, fn in stated.items()
        if offers(fn.field, BLOCK_MOVES)
    }


def sweep(
    key: PRNGKeyArray,
    statement: Statement,
    run: Callable[[Values], Sites],
    guides: Guides,
    name: str,
    values: Values,
    log_steps: Steps,
    adaptation: Array,
) -> tuple[Array, Steps, Array]:
    """Return the site's new value, the steps, and the acceptance rate. With `adaptation` zero the steps stay."""
    site, size = run(values)[name], statement.size
    field: MovesInBlocks = site.fn.field
    counts, scale = field.count_blocks(size), depth_scale(site, statement.scan)
    reached = [term for term, read in statement.reads.items() if name in read and term != name]

    @jax.jit
    def others(image: Image) -> Image:
        sites = run(values | {name: image})
        weights = 0 if site.fn.log_weights is None else of_labels(site.fn.log_weights, image)
        return sum((statement.term(sites[term]) for term in reached), jnp.zeros(size) + weights)

    def move(state: _State, key: PRNGKeyArray) -> tuple[_State, Array]:
        for_jump, for_kind, for_blocks, for_values, for_test = jax.random.split(key, 5)
        jumps = draw_uniform(for_jump, ()) < (_JUMPS if scale else 0)
        kind = _choose_kind(for_kind, state.log_steps, counts, jumps)
        blocks, now = field.draw_blocks(for_blocks, kind, state.image), site._replace(value=state.image)
        step = partial(_step, for_values, blocks, now, jnp.exp(state.log_steps[kind]))
        if site.support.is_discrete:
            tried, hastings = _relabel(for_values, blocks, now)
        elif scale:
            tried, hastings = lax.cond(jumps, partial(_jump, for_values, blocks, now, guides, scale), step)
        else:
            tried, hastings = step()

        moving, inside = blocks.profile != 0, site.support(tried)
        tried = jnp.where(moving & inside, tried, state.image)
        after = others(tried)
        change = jnp.where(moving, jnp.where(inside, after - state.others, -jnp.inf), 0)
        margin = block_sums(change, blocks.number) + hastings - jnp.log(_levels(for_test, blocks, 1)[0])
        accept = moving & blocks.accepted(field, state.image, tried, margin)

        rate = accept.sum() / jnp.maximum(moving.sum(), 1)
        adapts = moving.any() & ~jumps & (not site.support.is_discrete)
        adapted = jnp.minimum(
            state.log_steps[kind] + adapts * 2 * adaptation * (rate - _ACCEPTANCE), _LONGEST
        )
        image, terms = jnp.where(accept, tried, state.image), jnp.where(accept, after, state.others)
        return _State(image, terms, state.log_steps.at[kind].set(adapted)), rate

    keys = jax.random.split(key, min(2 * counts.size, _MOST_MOVES))
    state, rates = lax.scan(move, _State(site.value, others(site.value), log_steps), keys)
    return state.image, state.log_steps, rates.mean()


def _choose_kind(key: PRNGKeyArray, log_steps: Steps, counts: np.ndarray, evenly: Array) -> Array:
    """Prefer the kinds that move the image furthest: a kind's squared jump is its blocks times its squared step."""
    share = jnp.where(evenly, 1, _EVENLY)
    chances = share / counts.size + (1 - share) * jax.nn.softmax(2 * log_steps + np.log(counts))
    return jax.random.categorical(key, jnp.log(chances))


def _levels(key: PRNGKeyArray, blocks: Blocks, count: int) -> Float[Array, "level row col"]:
    """Return uniform draws that are the same in all pixels of a block."""
    return draw_uniform(key, (count, blocks.number.size))[:, blocks.number]


def _step(key: PRNGKeyArray, blocks: Blocks, site: Site, step: Array) -> tuple[Image, Image]:
    """A Gaussian step along the profile, whose length is measured over all of a block's pixels. It is symmetric."""
    (noise, length), norm = _levels(key, blocks, 2), jnp.sqrt(block_sums(blocks.profile**2, blocks.number))
    distance = step * as_normal(noise) * jnp.exp(2 * length - 1)
    return site.value + distance * blocks.profile / jnp.maximum(norm, 1e-12), jnp.zeros(norm.shape)


def _jump(
    key: PRNGKeyArray, blocks: Blocks, site: Site, guides: Guides, scale: tuple[float, float]
) -> tuple[Image, Image]:
    """A random pixel of each block proposes a depth near its photons, and the others shift along with it."""
    (for_anchor, for_depth), layout, index = jax.random.split(key), Layout(0), blocks.number
    priority = jnp.where(blocks.profile != 0, draw_uniform(for_anchor, index.shape), 0)
    highest = priority == jax.ops.segment_max(priority.ravel(), index.ravel(), index.size)[index]
    candidates = jnp.where(highest, jnp.arange(index.size).reshape(index.shape), 0)
    anchor = jax.ops.segment_max(candidates.ravel(), index.ravel(), index.size)[index]
    turn = proposals.Turn(for_depth, jnp.int32(0), jnp.zeros(index.shape))
    proposed, hastings = proposals.near_photons(turn, site, layout, guides.for_layout(layout), scale, 0.0)
    return site.value + (proposed[site.name] - site.value).ravel()[anchor], hastings.ravel()[anchor]


def _relabel(key: PRNGKeyArray, blocks: Blocks, site: Site) -> tuple[Image, Image]:
    """Each shift is as likely as the one that undoes it."""
    labels = site.fn.field.classes
    shift = 1 + (_levels(key, blocks, 1)[0] * (labels - 1)).astype(site.value.dtype)
    return (site.value + shift) % labels, jnp.zeros(shift.shape)
