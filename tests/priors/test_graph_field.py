import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.priors import Graph, GraphField
from tests.reference import BINS, INSTRUMENT, assert_mean

# Pixel 3 has no edge, and one pair is listed twice.
EDGES, WEIGHTS = np.array([[0, 5], [5, 1], [1, 0], [2, 4], [4, 2], [0, 2]]), np.array([1, 2, 0.5, 1, 3, 0.2])
GRAPH = Graph((2, 3), EDGES, WEIGHTS)


class Rising(GraphField):
    def log_edge(self, first, second):
        return -0.5 * (second - first - 1) ** 2


def test_the_conditionals_are_those_of_the_density():
    field, (state, new) = Rising(GRAPH, 2.0), 5 * jax.random.uniform(jax.random.key(0), (2, 2, 3))
    steps = np.diff(np.ravel(state)[EDGES])[:, 0]
    assert field.log_density(state) == pytest.approx(-WEIGHTS @ (steps - 1) ** 2, rel=1e-5)
    changes = [
        field.log_density(state.at[x].set(new[x])) - field.log_density(state) for x in np.ndindex(2, 3)
    ]
    np.testing.assert_allclose(field.log_change(new, state, None).ravel(), changes, atol=1e-4)


def test_a_sweep_keeps_the_exact_posterior_but_not_without_its_proposals_ratio(monkeypatch):
    field, rng = Rising(GRAPH, 1.0, window=20.0), np.random.default_rng(0)
    steps = np.eye(6)[EDGES[:, 1]] - np.eye(6)[EDGES[:, 0]]
    covariance = np.linalg.inv((steps.T * WEIGHTS) @ steps + np.eye(6))
    mean = covariance @ (steps.T @ WEIGHTS + 10)
    start = np.float32(rng.multivariate_normal(mean, covariance, 4000))

    def check():
        def sweep(state, key):
            return field.sweep(key, state, lambda new, old: ((old - 10) ** 2 - (new - 10) ** 2) / 2), None

        keys = jax.random.split(jax.random.key(0), (len(start), 10))
        found = jax.vmap(lambda *x: jax.lax.scan(sweep, *x)[0])(start.reshape(-1, 2, 3), keys).reshape(-1, 6)
        assert np.mean(found != start) > 0.8
        assert_mean(np.c_[found - mean, (found - mean) ** 2 - np.diag(covariance)], 0)

    check()
    monkeypatch.setattr(GraphField, "_mean_over_neighbours", lambda _, __, depth, ___: jnp.ones(depth.shape))
    with pytest.raises(AssertionError, match=r"^\(array"):
        check()


def test_levels_find_strongly_tied_groups_and_colours_keep_neighbours_apart():
    rng = np.random.default_rng(0)
    group, edges = (
        rng.integers(5, size=200),
        rng.permuted(np.tile(np.arange(200), (10, 1)), axis=1).reshape(-1, 2),
    )
    chains = [np.c_[x[:-1], x[1:]] for x in (np.flatnonzero(group == k) for k in range(5))]
    edges = np.concatenate([edges, *chains])
    first, second = edges.T
    graph = Graph((10, 20), edges, np.where(group[first] == group[second], 1, 1e-4))
    assert (graph.colours.ravel()[first] != graph.colours.ravel()[second]).all()
    for own, colour in zip(*graph.levels, strict=True):
        assert np.array_equal(colour[first] == colour[second], own[first] == own[second])
    for members in group == np.arange(5)[:, None]:
        assert any(np.array_equal(x == x[members][0], members) for x in graph.levels.group)
    assert not graph.levels.group[-1].any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((2, 3, 96), EDGES), r"give the image's \(rows, cols\)"),
        (((2, 3), EDGES.T), r"shape \(2, 6\)"),
        (((2, 3), np.zeros((0, 2))), "one or more pairs"),
        (((2, 3), EDGES + 1), "hold 6; number the pixels row by row, from 0 to 5"),
        (((2, 3), [[0, 1.5]]), "hold 1.5"),
        (((2, 3), [[0, 1], [2]]), "no array of known numbers"),
        (((2, 3), [[0, 1], [2, 2]]), "joins pixel 2 to itself"),
        (((2, 3), EDGES, [1, 2]), "6 edges but weights of shape"),
        (((2, 3), EDGES, -WEIGHTS), "weights hold -1"),
        (((2, 3), EDGES, np.nan), "weights hold nan"),
        (((2, 3), EDGES, 0), "ties no pixels"),
    ],
)
def test_a_faulty_graph_is_refused(arguments, message):
    with pytest.raises(lp.InputError, match=message):
        Graph(*arguments)


class Centred(GraphField):
    def log_edge(self, first, second):
        return -abs(first - second - jnp.mean(first))


def test_a_field_of_another_size_or_with_terms_that_are_not_local_is_refused(tmp_path):
    model, scan = lp.models.Surface(depths=GraphField(GRAPH)), lp.Scan.blank((3, 2, BINS), **INSTRUMENT)
    with pytest.raises(lp.InputError, match=r"graph is of 2 x 3 pixels but the image has shape \(3, 2\)"):
        lp.fit(scan, model)
    with pytest.raises(lp.InputError, match="cannot take this Centred"):
        lp.fit(lp.Scan.blank((2, 3, BINS), **INSTRUMENT), model.replace(depths=Centred(GRAPH)))
    np.savez(tmp_path / "scan.npz", counts=np.ones((4, 60, BINS), "u1"), **INSTRUMENT)
    large = model.replace(depths=GraphField(Graph((4, 60), EDGES)))
    with pytest.raises(lp.InputError, match="cannot be cut into tiles"):
        lp.fit_large(tmp_path / "scan.npz", tmp_path / "out", large, tile=48)
