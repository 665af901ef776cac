"""Each move is applied once to exact draws, which it must leave exact; and fails to if its ratio is broken."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage, stats
from scipy.special import softmax

from lidar_ppl.inference.lattice import clusters, lines
from lidar_ppl.priors import Potts
from tests.reference import agreeing_pairs, all_images

FIELD, IMAGES = Potts(0.3, 8, 3), all_images((2, 3), 3)
OWN = np.float32(np.random.default_rng(0).normal(size=(2, 3, 3)))
EXACT = softmax(OWN[*np.indices((2, 3)), IMAGES].sum((1, 2)) + 0.6 * agreeing_pairs(IMAGES, 8))


def p_value(move, number=20_000):
    start = IMAGES[np.random.default_rng(1).choice(len(IMAGES), number, p=EXACT)]
    moved = np.asarray(jax.jit(jax.vmap(move))(jax.random.split(jax.random.key(0), number), start))
    assert np.mean(moved != start) > 0.1
    seen = np.bincount(np.ravel_multi_index(moved.reshape(number, -1).T, [3] * 6), minlength=len(IMAGES))
    common = EXACT * number > 5
    return stats.chisquare(*(np.r_[x[common], x[~common].sum()] for x in (seen, EXACT * number))).pvalue


def by_clusters(key, label):
    for_region, for_move = jax.random.split(key)
    return clusters.swendsen_wang(
        for_move, FIELD, label, OWN, clusters.outlined_region(for_region, jnp.asarray(OWN))
    )


def test_clusters_keep_the_posterior_but_not_with_each_pair_counted_once(monkeypatch):
    assert p_value(by_clusters) > 0.001
    monkeypatch.setattr(clusters, "bond_probability", lambda field: -np.expm1(-field.coupling))
    assert p_value(lambda *given: by_clusters(*given)) < 1e-6


def test_strips_keep_the_posterior_but_not_that_of_another_coupling():
    def under(coupling):
        @jax.jit
        def move(key, label):
            return lines.draw_label_strips(key, FIELD.replace(coupling=coupling), label, OWN)

        return move

    assert p_value(under(0.3)) > 0.001
    assert p_value(under(0.25)) < 1e-6


@pytest.mark.parametrize("share", [0.35, 0.6])
def test_components_are_scipys(share):
    inside = np.random.default_rng(0).random((60, 70)) < share
    bonds = jnp.stack([inside & clusters.shifted(inside, offset, False) for offset in clusters.ONWARD])
    label, index = ndimage.label(inside, np.ones((3, 3)))[0], np.arange(inside.size).reshape(inside.shape)
    least = np.array(ndimage.minimum(index, label, np.arange(label.max() + 1)))[label]
    assert np.array_equal(clusters.components(bonds), np.where(inside, least, index))
