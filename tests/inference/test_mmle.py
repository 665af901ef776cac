import jax
import numpy as np
import optax
import pytest

import lidar_ppl as lp
from lidar_ppl.inference import mmle
from lidar_ppl.priors import GammaField, Ising


@pytest.mark.parametrize("optimiser", [mmle.default_optimiser(), optax.sgd(1.0)], ids=["default", "sgd"])
def test_any_optimiser_recovers_the_coupling_of_an_observed_field(optimiser):
    labels, priors = Ising(0.3, 4).sample(jax.random.key(0), (128, 128)), {"labels": Ising(neighbours=4)}
    found = lp.mmle(jax.random.key(1), priors, {"labels": labels}, optimiser=optimiser)
    # The estimate from one such image errs by 0.005.
    assert found.values["labels.coupling"] == found.priors["labels"].coupling == pytest.approx(0.3, abs=0.02)
    assert found.status == {"labels.coupling": "settled"}


def test_a_users_sweep_recovers_the_coupling_behind_noise():
    labels = Ising(0.3, 4).sample(jax.random.key(0), (128, 128))
    seen = labels + np.random.default_rng(0).normal(0, 0.5, labels.shape)
    log_likelihood = -2 * (seen[..., None] - np.arange(2)) ** 2

    def sweep(key, priors, states):
        return {"labels": priors["labels"].sweep(key, states["labels"], log_likelihood)}

    # The start by itself, taken as observed, gives 0.16.
    found = lp.mmle(jax.random.key(1), {"labels": Ising(neighbours=4)}, {"labels": seen > 0.5}, sweep)
    assert found.values["labels.coupling"] == pytest.approx(0.3, abs=0.03)


def test_a_bound_that_holds_a_value_back_is_a_warning():
    class Capped(Ising):
        ranges = property(lambda self: {"coupling": lp.priors.Range(0.01, 0.05, 0.1)})

    labels = Ising(0.3, 4).sample(jax.random.key(0), (128, 128))
    with pytest.warns(lp.FitWarning, match="labels.coupling reached its upper bound, at 0.1"):
        found = lp.mmle(jax.random.key(1), {"labels": Capped(neighbours=4)}, {"labels": labels}, steps=60)
    assert found.status == {"labels.coupling": "high"}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"optimiser": optax.lbfgs()}, "needs more than gradients"),
        ({"optimiser": optax.adam}, "give an optax optimiser"),
        ({"priors": Ising()}, "no dictionary of fields"),
        ({"priors": {"labels": Ising(0.1)}}, "nothing to learn"),
        ({"states": {}}, "states has no 'labels'"),
    ],
)
def test_bad_input_is_refused(change, cause):
    with pytest.raises(lp.InputError, match=cause):
        lp.mmle(
            jax.random.key(0), **{"priors": {"labels": Ising()}, "states": {"labels": np.eye(3) > 0}} | change
        )


@pytest.mark.parametrize(
    ("path", "status"),
    [
        (np.linspace(0, 2, 100), "moving"),
        (np.full(100, np.log(1000)), "high"),
        (np.full(100, np.log(150)), "ample"),
        (np.full(100, np.log(0.5)), "low"),
        (np.log(np.tile(np.float32([0.5, 0.5, 0.7, 0.9]), 25)), "low"),
        (np.log(np.full((100, 3), [20, 30, 1000])), "high"),
        (np.log(np.full((100, 3), [20, 30, 0.5])), "low"),
        (np.log(np.full((100, 3), [20, 30, 40])), "settled"),
    ],
)
def test_an_unsettled_path_is_named(path, status):
    assert (
        mmle.conclude({"field": GammaField()}, {"field.smoothness": path}).outcomes["field.smoothness"].status
        == status
    )
