"""R-hat by pixel, the finding and `target_ess`, on a sampler whose mixing is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lidar_ppl.inference.mcmc import chains
from lidar_ppl.inference.mcmc.checkpoint import Checkpoint
from lidar_ppl.inference.mcmc.mixing import Mixing
from lidar_ppl.inference.mcmc.sampler import Record, Sampler, Sampling
from lidar_ppl.inference.run import Run
from lidar_ppl.results.convergence import of_summaries, verdict
from tests.inference.mcmc.test_chains import stop_after
from tests.reference import split_rhat

SIZE = (8, 8)
PLAN = Sampling(warmup=20, draws=200, field_megabytes=0.0205, target_ess=150)  # twenty fields


class Autoregression(Sampler):
    """Each pixel is standard normal, with its own correlation between draws. Only the first is a summary."""

    memory: np.ndarray
    priors: dict

    def start(self, key, priors, spread):
        return {"x": jnp.full(SIZE, 4 * spread - 2), "turn": jnp.zeros(())}

    def sweep(self, key, priors, position, warmed=1.0):
        x = self.memory * position["x"] + jnp.sqrt(1 - self.memory**2) * jax.random.normal(key, SIZE)
        return {"x": x, "turn": position["turn"] + 1}, {}

    def record(self, priors, position):
        x = position["x"]
        watched = {
            "far": 3000 + x / 64,
            "constant": jnp.full(SIZE, 0.1),
            "rare": x > 2.5,
            "given_rare": jnp.where(x > 2.5, position["turn"], jnp.nan),
        }
        return Record({"first": x[0, 0]}, {"x": x}, {"x": x, "far": watched["far"]}, watched)


def run(memory, plan=PLAN, checkpoint=None):
    sampler = Autoregression(np.broadcast_to(np.float32(memory), SIZE), {})
    return chains.run_chains(sampler, plan, Run(jax.random.key(0), checkpoint=checkpoint))


def warnings(found):
    return verdict(found, None, "")[1]


def test_constant_pixels_and_rare_events_raise_no_alarm():
    found = run(0.2)
    assert found.scalars["first"].shape == (2, 200)
    assert np.all(found.rhat["constant"] == 1)
    assert found.rhat["rare"].max() < 1.05
    assert np.isnan(found.rhat["given_rare"]).all()
    assert warnings(found) == []


def test_stuck_pixels_are_found_where_the_summaries_mix():
    stuck = np.indices(SIZE)[0] == 7
    found = run(1.0 * stuck)
    assert np.array_equal(found.rhat["far"] > 1.1, stuck)
    assert np.isfinite(found.rhat["far"]).all()
    (warning,) = warnings(found)
    assert warning.startswith("not-converged: R-hat is above 1.1 in 12.5% of the pixels (far 12.5%)")


def test_the_draws_double_until_the_target_is_reached():
    found = run(0.85)
    draws = found.scalars["first"]
    assert draws.shape[1] in (800, 1600)
    assert (
        Mixing.of({"x": draws}).least_ess >= 150 > Mixing.of({"x": draws[:, : draws.shape[1] // 2]}).least_ess
    )
    assert warnings(found) == []
    np.testing.assert_array_equal(found.fields["x"][..., 0, 0], draws[:, found.field_draws])
    assert np.ptp(np.diff(found.field_draws)) == 0

    plain = run(0.85, Sampling(warmup=20, draws=draws.shape[1]))
    np.testing.assert_array_equal(plain.scalars["first"], draws)
    np.testing.assert_allclose(plain.maps["x"], found.maps["x"], atol=1e-6)
    np.testing.assert_allclose(plain.rhat["far"], found.rhat["far"], rtol=1e-5)


def test_float32_keeps_the_rhat_of_a_narrow_posterior_far_from_zero():
    found = run(np.indices(SIZE)[0] / 7.1, PLAN.replace(field_megabytes=1, target_ess=None))
    halves = np.float64(found.fields["far"]).reshape(4, 100, -1)
    np.testing.assert_allclose(
        found.rhat["far"].ravel(), list(map(split_rhat, halves.transpose(2, 0, 1))), rtol=1e-4
    )


def test_a_target_out_of_reach_stops_at_the_limit_and_says_so():
    (warning,) = warnings(run(0.999))
    assert "with target_ess=150 the chains stopped at 3,200 draws" in warning


@pytest.mark.parametrize("pieces", [12, 23, 24, 40])
def test_a_run_that_is_stopped_on_its_way_to_the_target_resumes(pieces, tmp_path, monkeypatch):
    checkpoint, whole = Checkpoint(tmp_path / "state", dict), run(0.85)
    monkeypatch.setattr(chains, "PIECE_SECONDS", 1e9)
    stop_after(monkeypatch, pieces, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        run(0.85, checkpoint=checkpoint)
    np.testing.assert_equal(*(x._replace(positions=[]) for x in (run(0.85, checkpoint=checkpoint), whole)))


def test_certain_is_told_from_stuck():
    def words(**scalars):
        return of_summaries(Mixing.of(scalars), 100).text

    noise, once = np.random.default_rng(0).normal(size=(2, 500)), np.zeros((2, 500))
    once[0, 200:220] = 1
    assert words(a=noise, b=np.ones((2, 500)), c=once).endswith("well mixed")
    assert words(a=noise[:1]).endswith("well mixed")
    assert words(a=noise, b=np.indices((2, 500))[0]).startswith("stuck")
    assert words(a=noise + np.array([[0], [2]])).endswith("too few draws to quote an interval for a")
