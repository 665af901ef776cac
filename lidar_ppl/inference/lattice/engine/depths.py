"""Shares depth between the pixels: from each one's likelihood on the cells to its posterior."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from lidar_ppl._compute.xla import softmax, unfused
from lidar_ppl.inference.evidence.depth_cells import DepthCells
from lidar_ppl.inference.evidence.plug_in import Evidence, Volume
from lidar_ppl.inference.lattice import belief_propagation as bp
from lidar_ppl.inference.lattice import transitions
from lidar_ppl.inference.lattice.engine.problem import OF_FIELD, Hyperparameters, Problem, Variant
from lidar_ppl.inference.lattice.neighbourhoods import Stack, block_sums, blur, by_pixel, neighbour_sum
from lidar_ppl.inference.lattice.trained.controls import Controls
from lidar_ppl.inference.lattice.transitions import LAGS, Steps
from lidar_ppl.likelihood.photons import Image

Blocks = Float[Array, "block_row block_col cell"]

BLOCK = 4  # The depths near a pixel are kept for blocks with this side.
_POOLS = 0.8, 2.0  # The evidence is pooled under Gaussians of so many blocks.
_MOST_POOLED = 3.0  # A pixel's log Bayes factor counts in a pool up to this size.
_CROWD = 3.0  # The pixels near a depth are counted under a Gaussian of about so many widths of the response.
# This share of each pixel's prior is uniform whatever the network says, so that decisive photons always prevail.
_EXCEPTION = 1e-6
_ANYWHERE = 0.002  # This share of the scene's depths is uniform.


class Surroundings(NamedTuple):
    """Where the other pixels' depths lie.

    Attributes:
        nearby, scene: Their distribution around each block of pixels, and in the whole scene.
        occupied: It rises from zero to one as more pixels lie near a depth than photons could put there by chance.
    """

    nearby: Blocks
    scene: Float[Array, "cell"]
    occupied: Float[Array, "cell"]

    @classmethod
    def first(cls, cells: DepthCells, size: tuple[int, ...]) -> Self:
        """Before any pixel has a depth, the photons of all pixels together suggest where the surfaces are."""
        scene = (cells.excess + cells.uniform) / 2 + 1e-12
        nearby = jnp.broadcast_to(scene, (size[0] // BLOCK, size[1] // BLOCK, len(scene)))
        return cls(nearby, scene, cells.excess / (cells.excess + cells.uniform / 4 + 1e-12))

    @classmethod
    def of(cls, posterior: Volume, presence: Image, cells: DepthCells, unit: Array) -> Self:
        """Each distribution has one pixel's weight of the wider one added to it."""
        lag = (cells.depth[:, None] - cells.depth) / jnp.maximum(unit * 0.8, cells.step / 2)
        spread = jnp.where(abs(lag) < 4, jnp.exp(-0.5 * lag**2), 0) * (cells.width > 0)
        spread /= spread.sum(1, keepdims=True)
        blocks = jnp.matmul(block_sums(posterior * presence[..., None], BLOCK), spread, precision="highest")
        # One pixel's weight is taken off, so that a chance pile of photons in a lone pixel cannot support itself.
        scene = _normalised((blocks.sum((0, 1)) - spread.diagonal()).clip(0) + cells.uniform)
        scene = (1 - _ANYWHERE) * scene + _ANYWHERE * cells.uniform + 1e-12
        nearby = _normalised((_blurred(blocks, 1.0) - spread.diagonal()).clip(0) + scene)
        # A patch that photons make by chance has about half as many pixels as the image has along its side.
        pixels = (jnp.exp(-0.5 * jnp.minimum((lag / _CROWD) ** 2, 50)) * blocks.sum((0, 1))).sum(1)
        return cls(nearby, scene, pixels**2 / (pixels**2 + presence.sum() / 4 + 1))


class Shared(NamedTuple):
    """
    Attributes:
        mean_likelihood: The mean of a pixel's relative likelihood under its prior, which comes from the other pixels.
        slopes: The mean slope down and across, in cells a pixel.
        columns: The log-product of the messages along the columns.
    """

    posterior: Volume
    mean_likelihood: Image
    slopes: Stack
    columns: Volume


class Details(NamedTuple):
    """What the network reads of the parts of each pixel's prior.

    Attributes:
        mean_likelihoods: As in `Shared`, under each part of the prior.
        propagated: The part that comes from belief propagation, at any scale, and `total` is its sum.
        pooled: For each size of pool, the posterior of a depth that all its pixels share.
        pooled_evidence: The log Bayes factor of a surface at that depth.
    """

    mean_likelihoods: Stack
    propagated: Volume
    total: Image
    pooled: Float[Array, "pool block_row block_col cell"]
    pooled_evidence: Float[Array, "pool block_row block_col"]


def share_as_stated(
    problem: Problem,
    variant: Variant,
    values: Hyperparameters,
    evidence: Evidence,
    odds: Image,
    columns: Volume,
) -> Shared:
    """Make one round of plain belief propagation. `odds` is each pixel's prior log-odds of presence."""
    (photons, instrument, cells, priors, _), likelihood = problem, evidence.likelihood
    inside, width = photons.inside, cells.step / instrument.unit
    steps, jump_odds = transitions.of_field(priors.field_at(values), inside.shape, width, variant.size)
    slopes = jnp.zeros((2, *inside.shape))
    if variant.sloped:
        scores = transitions.slope_log_likelihood(likelihood, cells.uniform + 1e-12, inside)
        chances = softmax(scores + _slope_log_prior(values, width), 1)
        steps, slopes = transitions.about_slopes(steps, chances), (chances * LAGS).sum(1)
    # An image's potential is the square root of a line's, and so is its factor on the odds of a jump.
    logits = jnp.log(jump_odds + 1e-30) + problem.edge_logits(values) / (1 + (min(inside.shape) > 1))
    grid = bp.Grid(
        jnp.log(likelihood + jnp.exp(jnp.minimum(-odds - evidence.level, 10))[..., None]),
        jnp.broadcast_to(cells.uniform, likelihood.shape),
        cells.width > 0,
        jnp.broadcast_to(steps, (*steps.shape[:2], *inside.shape)),
        transitions.jump_probabilities(logits, inside),
    )
    rows, columns = bp.propagate(grid, columns)
    prior = unfused(bp.relative(rows + columns, grid.used) * cells.uniform)
    total = (prior * likelihood).sum(-1)
    posterior = prior * likelihood / total[..., None]
    return Shared(posterior, total / prior.sum(-1), slopes, columns)


def share_as_trained(
    problem: Problem,
    values: Hyperparameters,
    evidence: Evidence,
    controls: Controls,
    around: Surroundings,
    slope_counts: Steps,
    columns: Volume,
) -> tuple[Shared, Details]:
    """Make one round of belief propagation under the network's controls.

    Four neighbours whose messages multiply would outvote a wire or a leaf. So a pixel's prior is a mixture of the
    messages, the depths of its eight neighbours, the depths nearby, and those of the whole scene. It is lowered at
    the depths that hardly any pixel occupies.
    """
    (photons, _, cells, *_), alone = problem, jax.nn.sigmoid(controls.alone[0])[..., None]
    likelihood = unfused(evidence.likelihood * (alone + (1 - alone) * around.occupied))
    size, used, sigmoid = photons.inside.shape, cells.width > 0, jax.nn.sigmoid
    pooled, pooled_evidence = _pooled(evidence, photons.inside * (photons.dwell > 0), around.scene)
    weights = jax.nn.softmax(block_sums(jnp.moveaxis(controls.jump_prior, 0, -1), BLOCK) / BLOCK**2)
    parts = around.nearby, *pooled, around.scene
    blocks = sum((weights[..., i, None] * x for i, x in enumerate(parts)), jnp.float32(1e-12))
    nearby = by_pixel(blocks, size)

    steps, jumps, slopes = _transitions(
        problem, values, evidence.likelihood, controls, around.scene, slope_counts
    )
    by_nearby = (nearby * likelihood).sum(-1)
    absent, unlike = (
        jnp.exp(jnp.minimum(controls.floors[0] - evidence.level, 10)),
        jnp.exp(controls.floors[1]),
    )
    logs = unfused(jnp.log(likelihood + (absent + unlike * stop_gradient(by_nearby))[..., None]))
    powers = bp.Powers(
        1.4 * sigmoid(controls.own[0]),
        1.4 * sigmoid(controls.beside).reshape(2, 2, *size),
        sigmoid(controls.crossing),
    )
    rows, columns = bp.propagate(bp.Grid(logs, nearby, used, steps, jumps), columns, powers)
    of_rows, of_columns, of_nearby = 2 * sigmoid(controls.messages)[..., None]
    logs = of_rows * rows + of_columns * columns + of_nearby * by_pixel(jnp.log(blocks), size)
    propagated = unfused(bp.relative(logs, used))
    total = propagated.sum(-1)
    by_propagated = (propagated * likelihood).sum(-1) / total

    weight, openness, smear = sigmoid(controls.beliefs)
    scale = weight * photons.inside / (by_propagated + openness * by_nearby + 1e-20)
    beliefs = (propagated * (scale / total)[..., None] + nearby * (scale * openness)[..., None]) * likelihood
    bonds = jnp.exp(controls.neighbours.clip(-10, 10))
    bonds /= neighbour_sum(weight * photons.inside, bonds=bonds) + 1e-9
    copied = unfused(neighbour_sum(unfused(beliefs), bonds=unfused(bonds)))
    copied = unfused(bp.stepped(copied, jnp.stack([smear / 2, 1 - smear, smear / 2])) * used)

    each = jnp.stack(
        [by_propagated, (copied * likelihood).sum(-1), by_nearby, (likelihood * around.scene).sum(-1)]
    )
    # The three looser parts stand for jumps, so their weights follow the odds of a jump.
    looseness = jnp.log(values[f"{OF_FIELD}jump_odds"] / 0.03 + 1e-12) / 2
    mixture = jax.nn.softmax(controls.mixture + looseness * jnp.array([0.0, 1, 1, 1])[:, None, None], 0)
    exception = _EXCEPTION * cells.uniform * evidence.likelihood
    mean_likelihood = (mixture * each).sum(0) + exception.sum(-1)
    first, second, third, fourth = unfused(mixture.at[0].divide(total) / mean_likelihood)[..., None]
    posterior = (first * propagated + second * copied + third * nearby + fourth * around.scene) * likelihood
    posterior += exception * unfused(1 / mean_likelihood)[..., None]
    shared = Shared(unfused(posterior), mean_likelihood, slopes, columns)
    return shared, Details(each, propagated, total, pooled, pooled_evidence)


def _transitions(
    problem: Problem,
    values: Hyperparameters,
    likelihood: Volume,
    controls: Controls,
    scene: Float[Array, "cell"],
    slope_counts: Steps,
) -> tuple[Steps, bp.Edges, Stack]:
    """Return the steps, the probabilities of jumps and the mean slopes. Each line has the field's whole potential."""
    photons, instrument, cells, priors, _ = problem
    inside, width = photons.inside, cells.step / instrument.unit
    steps, odds = transitions.of_field(priors.field_at(values), inside.shape, width, power=2.0)
    steps = softmax(jnp.exp(controls.sharpness.clip(-3, 2))[:, None] * jnp.log(steps + 1e-4), 1)
    of_photons, of_counts, level = controls.slopes.reshape(2, 3, 1, *inside.shape).swapaxes(0, 1)
    scores = jax.nn.softplus(of_photons) * transitions.slope_log_likelihood(likelihood, scene, inside)
    scores += jax.nn.softplus(of_counts) * 2 * jnp.log(slope_counts + 0.3) + level * (LAGS == 0)
    # The slopes' prior has heavy tails here, so that one steep floor is found in a scene that is otherwise level.
    chances = softmax(scores - jnp.log1p(-_slope_log_prior(values, width)), 1)
    previous = jnp.stack([jnp.roll(controls.jumps[2 + axis], -1, axis) for axis in (0, 1)])
    logits = jnp.log(odds + 1e-30) + problem.edge_logits(values) + controls.jumps[:2] + previous
    jumps = transitions.jump_probabilities(logits, inside)
    return transitions.about_slopes(steps, chances), jumps, stop_gradient(chances * LAGS).sum(1)


def _slope_log_prior(values: Hyperparameters, width: Array) -> Float[Array, "step 1 1"]:
    return -0.5 * (width * LAGS / jnp.maximum(values["slope_spread"], 1e-3)) ** 2


def _pooled(evidence: Evidence, measured: Image, scene: Float[Array, "cell"]) -> tuple[Array, Array]:
    """Return the fields `pooled` and `pooled_evidence` of `Details`, from the photons' times alone."""
    logs = (evidence.logs + evidence.of_times[..., None]).clip(-_MOST_POOLED, _MOST_POOLED)
    blocks = block_sums(logs * measured[..., None], BLOCK)
    pools = jnp.stack([_blurred(blocks, size) for size in _POOLS]) + jnp.log(scene)
    return jax.nn.softmax(pools) * (scene > 1e-11), jax.nn.logsumexp(pools, -1)


def _blurred(blocks: Blocks, size: float) -> Blocks:
    return jnp.moveaxis(blur(jnp.moveaxis(blocks, -1, 0), size), 0, -1)


def _normalised(weights: Array) -> Array:
    return weights / weights.sum(-1, keepdims=True)
