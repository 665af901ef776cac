import jax
import numpy as np
import optax
import pytest

from lidar_ppl.inference import mmle
from lidar_ppl.priors import GammaField, Ising


@pytest.mark.parametrize("optimiser", [mmle.default_optimiser(), optax.sgd(1.0)], ids=["default", "sgd"])
def test_any_optimiser_recovers_the_coupling_of_an_observed_field(optimiser):
    labels, priors = Ising(0.3, 4).sample(jax.random.key(0), (128, 128)), {"labels": Ising(neighbours=4)}

    def step(state, key):
        objective = mmle.contrast(key, mmle.current(priors, state.log_values), {"labels": labels})
        state = mmle.step(state, priors, objective, optimiser)
        return state, state.log_values["labels.coupling"]

    _, path = jax.lax.scan(step, mmle.init(priors, optimiser), jax.random.split(jax.random.key(1), 300))
    value, status, _ = mmle.conclude(priors, {"labels.coupling": path}).outcomes["labels.coupling"]
    assert value == pytest.approx(0.3, abs=0.02)  # the estimate from one such image errs by 0.005
    assert status == "settled"


@pytest.mark.parametrize(
    ("path", "status"),
    [
        (np.linspace(0, 2, 100), "moving"),
        (np.full(100, np.log(1000)), "high"),
        (np.full(100, np.log(150)), "high"),
        (np.full(100, np.log(0.5)), "low"),
    ],
)
def test_an_unsettled_path_is_named(path, status):
    assert (
        mmle.conclude({"field": GammaField()}, {"field.smoothness": path}).outcomes["field.smoothness"].status
        == status
    )
