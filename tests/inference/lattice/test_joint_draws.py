import numpy as np
import pytest

from lidar_ppl.inference.lattice.gaussian_field import GaussianField
from lidar_ppl.inference.lattice.joint_draws import JointDraws, Marginals, drawn_counts
from tests.reference import assert_mean


def grid_links(rows, cols):
    index = np.arange(rows * cols).reshape(rows, cols)
    return np.c_[[index[:-1].ravel(), index[1:].ravel()], [index[:, :-1].ravel(), index[:, 1:].ravel()]]


def covariance(field):
    spread = field.solver.solve(field.noise.toarray())
    return spread @ spread.T


def test_draws_have_the_fields_covariance_and_their_mean_has_that_of_the_summed_information():
    rng = np.random.default_rng(0)
    field = GaussianField.of(rng.uniform(0.5, 2, 6), np.full(6, 0.4), grid_links(2, 3))
    assert_mean([np.outer(x := field.draw(rng), x) for _ in range(4000)], covariance(field))
    weights = field.precision / field.precision.sum()
    assert weights @ covariance(field) @ weights == pytest.approx(1 / field.precision.sum())


@pytest.mark.parametrize("size", [(1, 201), (31, 31)])
@pytest.mark.parametrize("variance", [0.05, 0.5, 3.0])
def test_a_node_far_from_the_border_has_the_variance_that_was_asked_for(size, variance):
    nodes = size[0] * size[1]
    field = GaussianField.of(np.ones(nodes), np.full(nodes, variance), grid_links(*size))
    assert covariance(field)[nodes // 2, nodes // 2] == pytest.approx(variance, rel=0.03)


def test_an_edge_moves_as_often_as_the_maps_say_and_the_count_has_its_variance():
    col, ones = np.indices((20, 20, 1))[1], np.ones((20, 20, 1))
    depth, confidence, presence = (
        np.where(col < 10, 20.0, 50),
        np.where(col == 9, 0.7, 1),
        np.where(col > 14, 0.4, 1),
    )
    maps = Marginals(
        presence, depth, confidence, 0.1 * ones, 0 * ones, 0.1 * ones, depth, depth, 0 * ones, 0 * ones, 4.0
    )
    draws = JointDraws(maps).surfaces(np.random.default_rng(0))
    there, drawn = np.swapaxes([next(draws) for _ in range(1000)], 0, 1)
    assert_mean((abs(drawn - 50) < 1).mean(1)[:, 8:11, 0], [0, 0.3, 1])
    assert there.sum((1, 2, 3)).var() == pytest.approx(
        drawn_counts(presence[..., 0], np.random.default_rng(1), (4000,)).var(), rel=0.2
    )


def test_smoothed_noise_is_shrunk_away_and_a_bump_is_kept():
    rng, (row, col) = np.random.default_rng(0), np.indices((40, 40)).reshape(2, -1)
    field = GaussianField.of(np.ones(row.size), np.full(row.size, 0.05), grid_links(40, 40))
    noise = rng.standard_normal(row.size)
    flat, bumpy = (field.smoothed(noise + height * np.sin(row / 6) * np.sin(col / 6)) for height in (0, 3))
    assert field.shrunk(flat, rng).std() < 0.4 * flat.std()
    np.testing.assert_allclose(field.shrunk(bumpy, rng), bumpy, rtol=0.05)
