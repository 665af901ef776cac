"""The block moves of fields on stencils and on graphs, against exact posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate_stack, sample
from scipy.special import softmax

import lidar_ppl as lp
from lidar_ppl.distributions import FieldPrior
from lidar_ppl.inference.mcmc.general import block_moves
from lidar_ppl.inference.mcmc.general.layout import Guides, Layout
from lidar_ppl.inference.mcmc.general.statement import Statement
from lidar_ppl.priors import Graph, GraphField, LocalField
from lidar_ppl.priors.graph_clusters import Clusters
from tests.reference import BINS, INSTRUMENT, all_images, assert_mean, histograms

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
ROWS = 1200
EDGES = np.array([[0, 5], [5, 2], [2, 7], [7, 1], [1, 4], [4, 3], [3, 6], [0, 7]])
WEIGHTS = np.array([8, 0.3, 8, 0.3, 8, 0.3, 8, 0.1])
WIDE_IRF = np.exp(-0.5 * (np.arange(-15, 16) / 3) ** 2) / np.sqrt(18 * np.pi)


class Springs(GraphField):
    def log_edge(self, first, second):
        return -0.5 * (first - second) ** 2


class Bending(LocalField):
    stiffness: float = 1.0

    def log_terms(self, image):
        return jnp.pad(-0.5 * self.stiffness * jnp.diff(image, 2, axis=1) ** 2, ((0, 0), (1, 1)))


def springs_precision(edges, weights, pixels):
    steps = np.eye(pixels)[edges[:, 0]] - np.eye(pixels)[edges[:, 1]]
    return (steps.T * weights) @ steps


def bending_precision(rows, cols):
    bend = np.diff(np.eye(cols), 2, axis=0)
    return np.kron(np.eye(rows), bend.T @ bend)


def block_sweeps(prior, name, seen, start):
    """Return a function of the prior's strength that makes block moves alone, from the start.

    The likelihood is Gaussian, and the photons only guide the proposals. No prior here ties the rows, so under the
    posterior they are independent copies of one problem.
    """
    size = start.shape
    scan = lp.Scan.from_counts(histograms(np.random.default_rng(0), np.full(size, 2), 43, 0), **INSTRUMENT)

    def program(values, scan):
        image = sample(name, prior(values.get("strength", 1.0)))
        with plate_stack("pixel", size):
            sample("seen", dist.Normal(image, 3.0), obs=seen)
            sample("counts", dist.Poisson(jnp.ones(BINS)).to_event(1), obs=scan.counts())

    statement, guides = Statement(program, scan), Guides.of(scan, [Layout(0)])
    steps = jnp.ones(prior(1.0).field.count_blocks(size).shape)

    def moved(strength):
        def run(values):
            return statement.run(values, {"strength": strength})

        def sweep(image, key):
            return block_moves.sweep(key, statement, run, guides, name, {name: image}, steps, 0.0)[0], None

        return jax.lax.scan(sweep, start, jax.random.split(jax.random.key(0), 24))[0]

    return moved


def springs_in_rows():
    edges = 8 * np.arange(ROWS)[:, None, None] + EDGES
    return Springs(Graph((ROWS, 8), edges.reshape(-1, 2), np.tile(WEIGHTS, ROWS)), 1.0, window=95.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "precision", "faults"),
    [
        (Bending(window=95.0), bending_precision(1, 4), ["prior"]),
        (springs_in_rows(), springs_precision(EDGES, WEIGHTS, 8), ["prior", "proposal", "gap"]),
    ],
    ids=["rectangles", "clusters"],
)
def test_block_moves_keep_a_gaussian_posterior_but_not_without_any_ratio(
    field, precision, faults, monkeypatch
):
    rng, size = np.random.default_rng(0), (ROWS, len(precision))
    seen, precision = rng.normal(40, 2, size[1]), precision + np.eye(size[1]) / 9
    mean, (scales, axes) = np.linalg.solve(precision, seen / 9), np.linalg.eigh(precision)
    start = np.float32(mean + (rng.normal(size=size) / np.sqrt(scales)) @ axes.T)
    moved = block_sweeps(lambda x: FieldPrior(field.replace(stiffness=x), size), "depth_bin", seen, start)
    jump, would_join = block_moves._jump, Clusters.would_join

    @jax.jit
    def with_parts(jumps, kept):
        """One compilation serves the right kernel and each faulty one."""

        def faulty_jump(*arguments):
            tried, hastings = jump(*arguments)
            return tried, jnp.where(kept["proposal"], hastings, 0)

        monkeypatch.setattr(block_moves, "_JUMPS", jumps)
        monkeypatch.setattr(block_moves, "_jump", faulty_jump)
        monkeypatch.setattr(Clusters, "would_join", lambda *x: would_join(*x) & kept["gap"])
        return moved(1.0 * kept["prior"])

    def worst_error(jumps, fault=None):
        """Of the means and the variances along the posterior's axes, in standard errors."""
        found = np.asarray(with_parts(jumps, {x: x != fault for x in ("prior", "proposal", "gap")}))
        assert np.mean(found != start) > 0.3
        standard = (found - mean) @ axes * np.sqrt(scales)
        return np.sqrt(ROWS) * abs(np.c_[standard, (standard**2 - 1) / np.sqrt(2)].mean(0)).max()

    # Steps and jumps are tested apart, since either would repair what a fault in the other does.
    assert max(worst_error(0.0), worst_error(1.0)) < 4
    assert min(worst_error(float(fault == "proposal"), fault) for fault in faults) > 4


@pytest.mark.slow
def test_blocks_of_labels_match_enumeration_but_not_without_the_prior():
    rng, lines, weights = np.random.default_rng(0), all_images((1, 4), 3)[:, 0], np.log([0.5, 0.2, 0.3])
    seen, bends = rng.normal(1, 3, 4), (np.diff(lines, 2) ** 2).sum(1)
    exact = softmax(-0.5 * bends + (weights[lines] - (lines - seen) ** 2 / 18).sum(1))
    start = np.int32(lines[rng.choice(len(lines), ROWS, p=exact)])
    moved = jax.jit(
        block_sweeps(lambda x: FieldPrior(Bending(x, classes=3), start.shape, weights), "label", seen, start)
    )

    def statistics(labels):
        return np.c_[labels == 0, labels == 1, abs(np.diff(labels, 2))]

    found = np.asarray(moved(1.0))
    assert np.mean(found != start) > 0.4
    assert_mean(statistics(found), exact @ statistics(lines))
    with pytest.raises(AssertionError):
        assert_mean(statistics(np.asarray(moved(0.0))), exact @ statistics(lines))


def strong_priors():
    """Each has a field on 6 x 8 pixels, its precision, and depths that it allows."""
    rng, (row, col) = np.random.default_rng(0), np.indices((6, 8))
    group = rng.permutation(48) % 3
    edges = np.concatenate([np.c_[x[:-1], x[1:]] for x in (np.flatnonzero(group == k) for k in range(3))])
    yield Bending(1e6), 1e6 * bending_precision(6, 8), 30 + 4 * row + col
    yield Springs(Graph((6, 8), edges), 1e6), springs_precision(edges, 1e6, 48), 30 + 15 * group.reshape(6, 8)


@pytest.mark.slow
@pytest.mark.parametrize(("field", "precision", "depth"), list(strong_priors()), ids=["stencil", "graph"])
def test_a_fit_mixes_under_a_prior_that_freezes_single_pixels(field, precision, depth):
    """With a Gaussian response and no background, the depths' posterior is Gaussian."""
    counts = histograms(np.random.default_rng(0), 8, depth, 0, WIDE_IRF)
    scan, flat = lp.Scan.from_counts(counts, irf=WIDE_IRF, bin_width=1e-10), counts.reshape(48, -1)
    covariance = np.linalg.inv(precision * WIDE_IRF.max() ** 2 + np.diag(flat.sum(1) / 9))
    mean, deviation = covariance @ flat @ np.arange(BINS) / 9, np.sqrt(np.diag(covariance))
    model = lp.models.FastDetection(depths=field, presence_probability=0.999999)
    result = lp.fit(scan, model, signal_photons=8, background_photons=0.001, draws=400, progress=False)
    draws = result["posterior_fields"]["depth_bin"].values.reshape(-1, 48)
    assert np.sqrt(np.mean(((draws.mean(0) - mean) / deviation) ** 2)) < 0.25
    assert np.median(draws.std(0) / deviation) == pytest.approx(1, abs=0.15)
