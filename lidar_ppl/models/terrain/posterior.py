"""The posterior of the kinds and the ground along a stretch, given its conditions, on the shared line solver."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lidar_ppl.inference.lattice.switching_chain import Chain, DenseMoves, States
from lidar_ppl.models.terrain import kinds
from lidar_ppl.models.terrain.conditions import SHALLOWEST, STEP_DEGREES, Columns, Conditions, Frame
from lidar_ppl.models.terrain.evidence import Edges, Guess, Returns, Stretch, log_likelihood, own_returns
from lidar_ppl.models.terrain.tables import Tables

_PRIOR_CELLS = 256


class Inferred(NamedTuple):
    """`log_posterior` is normalised in each segment. `chain` and `forward` serve for joint draws."""

    chain: Chain
    forward: States
    log_posterior: States
    own: Returns
    edges: Edges

    def draw(self, key: PRNGKeyArray) -> tuple[Int[Array, "col"], Columns]:
        """Return a joint draw of the kinds, and of the ground in bins."""
        return _drawn(key, self.chain, self.forward, self.edges)


def infer(
    tables: Tables,
    switches: Array,
    stretch: Stretch,
    known: Conditions,
    guess: Guess,
    edges: Edges,
    size: int,
) -> Inferred:
    """The segments from `size` on are padding, which has no bearing on the others."""
    own = own_returns(tables, stretch, known, guess)
    logs = log_likelihood(tables, stretch, known, own, edges) + _log_allowed(
        tables, known, stretch.dwell, edges
    )
    logs = (logs - logs.max((1, 2), keepdims=True)) * (jnp.arange(len(logs)) < size)[:, None, None]
    chain = _chain(logs, switches, known, edges)
    forward = chain.forward()
    logs += jnp.log(forward) + jnp.log(chain.backward())
    return Inferred(chain, forward, logs - jax.nn.logsumexp(logs, (1, 2), keepdims=True), own, edges)


def prior_draw(
    key: PRNGKeyArray, tables: Tables, known: Conditions, frame: Frame
) -> tuple[Int[Array, "col"], Columns]:
    """Return the kinds and the ground in bins. Within a cell, of which there are at most 256, the ground is uniform."""
    edges = np.linspace(0, frame.bins, min(frame.bins, _PRIOR_CELLS) + 1).round().astype(np.int32)
    edges = np.tile(edges, (frame.along.size, 1))
    logs = _log_allowed(tables, known, frame.dwell, edges)
    chain = _chain(
        logs - logs.max((1, 2), keepdims=True), jnp.asarray(kinds.switches(frame.segment)), known, edges
    )
    return _drawn(key, chain, chain.forward(), edges)


def ground_in(edges: Edges, cell: Int[Array, "col"], level: Columns) -> Columns:
    """Return the position in bins that lies at this uniform level of each segment's cell."""
    low, high = (jnp.take_along_axis(edges, cell[:, None] + x, 1)[:, 0] for x in (0, 1))
    return low - 0.5 + level * (high - low)


def _drawn(
    key: PRNGKeyArray, chain: Chain, forward: States, edges: Edges
) -> tuple[Int[Array, "col"], Columns]:
    levels = jax.random.uniform(key, (len(edges), 3))
    kind, cell = chain.draw(forward, levels[:, :2])
    return kind, ground_in(edges, cell, levels[:, 2])


def _log_allowed(tables: Tables, known: Conditions, dwell: Columns, edges: Edges) -> States:
    """A bed lies below its water, and a segment that was not measured shows nothing."""
    width, kind = jnp.diff(edges), np.arange(len(kinds.all_kinds().cover))[:, None]
    submerged = (edges[:, 1:] - 0.5 - (known.level + SHALLOWEST / tables.step)[:, None]) / width.clip(1)
    water = jnp.log(submerged.clip(0, 1)) + known.water_log_odds[:, None]
    logs = jnp.where(kind >= kinds.WET.start, water[:, None], 0)
    allowed = (width > 0)[:, None] & ((dwell > 0)[:, None, None] | (kind == kinds.NOTHING))
    return jnp.where(allowed, logs, -jnp.inf).clip(-1e30)


def _chain(logs: States, switches: Array, known: Conditions, edges: Edges) -> Chain:
    """A step leaves from anywhere in its cell, which is taken to widen its distribution by that cell's variance."""
    width, middle = jnp.diff(edges), (edges[:, 1:] + edges[:, :-1]) / 2
    anywhere = width / width.sum(1, keepdims=True)
    scale = jnp.sqrt(known.step_scale[:, None] ** 2 + (width**2 - 1).clip(0) / 16)
    step = jnp.roll(edges, -1, 0)[:, None] - (middle + known.drift[:, None])[..., None]
    stepped = jnp.diff(_student_cdf(step / scale[..., None])).clip(0)
    jump = known.jump[:, None, None]
    moves = DenseMoves((1 - jump) * stepped + jump * jnp.roll(anywhere, -1, 0)[:, None])
    return Chain(
        jnp.exp(logs), jnp.outer(kinds.usual_kinds() / len(kinds.COVERS), anywhere[0]), switches, moves
    )


def _student_cdf(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return the closed form that it has for four degrees of freedom, less one half."""
    assert STEP_DEGREES == 4
    u = x * jax.lax.rsqrt(4 + x * x)
    return 0.75 * u * (1 - u * u / 3)
