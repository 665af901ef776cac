"""Detection with spatial priors, by reversible jump: Altmann, Ren, McCarthy, Buller and McLaughlin (2016)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from lidar_ppl import checks
from lidar_ppl.inference import mmle
from lidar_ppl.inference.chains import Record, Sampling, run_chains
from lidar_ppl.inference.independent_draws import record_surfaces
from lidar_ppl.inference.kernels import (
    birth_death,
    depth_metropolis,
    gibbs,
    photon_assignment,
    shape_metropolis,
)
from lidar_ppl.inference.kernels.base import GammaLaw, Position, State
from lidar_ppl.inference.photon_means import detectable_signal, learn_photon_means
from lidar_ppl.likelihood.evidence import evidence
from lidar_ppl.likelihood.photons import Photons
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.base import Model, Option, Params, Run, draw_uniform_depth, log_uniform_depth
from lidar_ppl.models.options import LABEL_OPTIONS, PHOTON_OPTIONS, SAMPLING_OPTIONS
from lidar_ppl.priors import Gamma, GammaField, HierarchicalGamma, Ising
from lidar_ppl.priors.gamma_field import GammaFieldState
from lidar_ppl.results.diagnostics import from_chains
from lidar_ppl.results.posterior import Posterior, depth_maps
from lidar_ppl.struct import Struct, checked, static


class SpatialDetection(Model):
    """Reversible-jump detection, with neighbours sharing their presence and their background.

        presence   ~ Ising(coupling)                       z, c
        background ~ GammaField(background_smoothness)     b · T, ν
        signal     ~ HierarchicalGamma                     r, with shape α and scale β
        depth      ~ Uniform(window)                       t
        counts[t]  ~ Poisson(presence · signal · h(t − depth) + background / T)

    Its `params` also hold the field's `corners`, and `signal_shape` and `signal_scale`. A plain `Gamma` may stand
    for the signal's prior or the background's.

    Y. Altmann, X. Ren, A. McCarthy, G. S. Buller and S. McLaughlin, "Robust Bayesian target detection algorithm
    for depth imaging from sparse single-photon data", IEEE Transactions on Computational Imaging 2 (2016).
    """

    labels: Ising = checked(checks.instance(Ising), default=Ising())
    signal: HierarchicalGamma | Gamma = checked(
        checks.instance(HierarchicalGamma, Gamma), default=HierarchicalGamma()
    )
    background: GammaField | Gamma = checked(checks.instance(GammaField, Gamma), default=GammaField())
    sampling: Sampling = checked(checks.instance(Sampling), default=Sampling())

    name: ClassVar = "spatial-detection"
    options: ClassVar = {
        **PHOTON_OPTIONS,
        "least_signal_photons": Option(
            "signal.least", "the least mean signal; 0 gives the paper's prior", True
        ),
        **LABEL_OPTIONS,
        "background_smoothness": Option(
            "background.smoothness", "how alike neighbours' backgrounds are", True
        ),
        **SAMPLING_OPTIONS,
    }

    def log_prior(self, params: Params, scan: Scan) -> Float[Array, ""]:
        total = self.labels.log_density(params["presence"]) + log_uniform_depth(params["depth_bin"], scan)
        if isinstance(self.signal, Gamma):
            total += self.signal.log_density(params["signal"])
        else:
            total += self.signal.log_density(params["signal"], params["signal_shape"], params["signal_scale"])
        if isinstance(self.background, Gamma):
            return total + self.background.log_density(params["background"])
        return total + self.background.log_density(GammaFieldState(params["background"], params["corners"]))

    def draw_prior(self, key: PRNGKeyArray, like: Scan) -> Params:
        keys, size = jax.random.split(key, 4), (like.rows, like.cols)
        params = {
            "presence": self.labels.sample(keys[0], size),
            "depth_bin": draw_uniform_depth(keys[1], like),
        }
        if isinstance(self.signal, Gamma):
            params["signal"] = self.signal.sample(keys[2], size)
        else:
            params["signal"], params["signal_shape"], params["signal_scale"] = self.signal.sample(
                keys[2], size
            )
        if isinstance(self.background, Gamma):
            params["background"] = self.background.sample(keys[3], size)
        else:
            params["background"], params["corners"] = self.background.sample(keys[3], size)
        return params

    def infer(self, scan: Scan, run: Run) -> Posterior:
        means = learn_photon_means(scan, Gamma(2.0, self.signal.mean), Gamma(1.0, self.background.mean))
        model = self.with_options(signal_photons=means.signal.mean, background_photons=means.background.mean)
        if isinstance(model.signal, HierarchicalGamma) and model.signal.least is None:
            detectable = detectable_signal(scan, float(np.mean(means.background.known_mean)))
            model = model.with_options(
                least_signal_photons=min(detectable, model.settings()["signal_photons"]) / 2
            )
        sampler = SpatialSampler.of(model, scan)
        chains = run_chains(sampler, self.sampling, *run)
        model = model.replace(**chains.learned.priors)
        mean = {name: values.mean(0) for name, values in chains.maps.items()}
        detected = (mean["presence"] > 0.5) & (scan.photons > 0)

        # A chain has no depth where it never put a surface, and a noisy mode elsewhere. So depth is integrated
        # out, in each pixel, under the signal's and the background's priors as the chains found them.
        found, depth, *_ = evidence(scan, *model._found_priors(chains.scalars, mean), run.progress)
        signal = scan.exposure() * mean["signal"] / mean["presence"].clip(0.5)
        maps = {
            "presence": mean["presence"],
            "detected": detected,
            "log_bayes_factor": found.log_bayes_factor,
            **depth_maps(depth, scan),
            "signal": np.where(detected, signal, found.signal),
            "background": scan.exposure() * mean["background"],
        }
        return from_chains(Posterior(maps, model.settings()), chains, self.option_names())

    def _found_priors(
        self, scalars: dict[str, np.ndarray], mean: dict[str, np.ndarray]
    ) -> tuple[Gamma, Gamma]:
        signal, background = self.signal, self.background
        if not isinstance(signal, Gamma):
            shape, scale = scalars["signal_shape"], scalars["signal_scale"]
            signal = Gamma(np.median(shape).clip(0.1, 1000), np.median(shape * scale))
        if not isinstance(background, Gamma):
            background = Gamma(background.smoothness, mean["background_prior"])  # type: ignore[arg-type]
        return signal, background


class SpatialSampler(Struct):
    """The sweep of `SpatialDetection` on one scan. Its position has `depth` in the scan's own bins."""

    model: SpatialDetection
    photons: Photons
    origin: float = static()
    stride: int = static()

    @classmethod
    def of(cls, model: SpatialDetection, scan: Scan) -> "SpatialSampler":
        return cls(model, Photons.of(scan), scan.to_input_bins(0.0), scan.stride)

    @property
    def priors(self) -> dict[str, Any]:
        background = self.model.background
        return {"labels": self.model.labels} | (
            {"background": background} if isinstance(background, GammaField) else {}
        )

    def blocks(self, priors: mmle.Priors) -> dict[str, gibbs.Block]:
        photons, signal, field = self.photons, self.model.signal, priors.get("background")
        labels: Any = priors["labels"]
        blocks = {
            "jump": gibbs.Block(
                ("presence", "depth", "signal"),
                lambda x: birth_death.as_top_level_api(
                    photons, x["background"], self._laws(priors, x)[0], labels
                ),
            ),
            "depth": gibbs.Block(
                ("depth",),
                lambda x: depth_metropolis.as_top_level_api(
                    photons, x["presence"] * x["signal"], x["background"]
                ),
            ),
            "photons": gibbs.Block(
                ("signal", "background"),
                lambda x: photon_assignment.as_top_level_api(
                    photons, x["presence"], x["depth"], self._laws(priors, x)
                ),
            ),
        }
        if isinstance(field, GammaField):
            blocks["corners"] = gibbs.Block(
                ("corners",),
                lambda x: gibbs.exact(lambda key: {"corners": field.draw_corners(key, x["background"])}),
            )
        if isinstance(signal, HierarchicalGamma):
            blocks["shape"] = gibbs.Block(
                ("signal_shape", "signal_scale"),
                lambda x: shape_metropolis.as_top_level_api(x["presence"], x["signal"], signal),
            )
        return blocks

    def start(self, key: PRNGKeyArray, priors: mmle.Priors, spread: Array) -> Position:
        """Chains differ in their share of surfaces, and by up to a factor of four in signal and background."""
        keys, photons, field = jax.random.split(key, 3), self.photons, priors.get("background")
        size, factor = photons.total.shape, 4 ** (spread - 0.5)
        signal = factor * jnp.asarray(self.model.signal.mean)
        position = {
            "presence": jax.random.bernoulli(keys[0], spread, size),
            "depth": jax.random.uniform(keys[1], size) * photons.pulse.bins - 0.5,
            "signal": jnp.broadcast_to(signal, size),
            "background": (photons.total + 1)
            / (photons.dwell + 1 / jnp.asarray(self.model.background.mean))
            / factor,
        }
        if isinstance(field, GammaField):
            position["corners"] = field.draw_corners(keys[2], position["background"])
        if isinstance(self.model.signal, HierarchicalGamma):
            signal = jnp.maximum(signal, 1.1 * jnp.asarray(self.model.signal.least))
            position |= {"signal_shape": 4 * factor, "signal_scale": signal / (4 * factor)}
        return position

    def sweep(
        self, key: PRNGKeyArray, priors: mmle.Priors, position: Position, warmed: ArrayLike = 1.0
    ) -> tuple[Position, dict[str, Array]]:
        state, info = gibbs.build_kernel()(key, State(position), self.blocks(priors))
        rates = {
            f"{name}_acceptance_rate": info[name].acceptance_rate
            for name in ("depth", "shape")
            if name in info
        }
        return state.position, info["jump"]._asdict() | rates

    def field_states(self, position: Position) -> dict[str, Any]:
        field = (
            {"background": GammaFieldState(position["background"], position["corners"])}
            if "corners" in position
            else {}
        )
        return {"labels": position["presence"], **field}

    def record(self, priors: mmle.Priors, position: Position) -> Record:
        depth_bin = self.origin + self.stride * position["depth"]
        record = record_surfaces(position["presence"], depth_bin, position["signal"], position["background"])
        shape, rate = self._laws(priors, position)[1]
        return record._replace(
            scalars=record.scalars | {name: x for name, x in position.items() if name.startswith("signal_")},
            maps=record.maps
            | {"background_prior": jnp.broadcast_to(jnp.divide(shape, rate), depth_bin.shape)},
        )

    def _laws(self, priors: mmle.Priors, position: Position) -> tuple[GammaLaw, GammaLaw]:
        """The gamma priors of each pixel's signal and background, given the rest."""
        signal, background = self.model.signal, priors.get("background", self.model.background)
        return (
            signal.law()
            if isinstance(signal, Gamma)
            else (position["signal_shape"], 1 / position["signal_scale"]),
            background.law()
            if isinstance(background, Gamma)
            else background.conditional(position["corners"]),  # type: ignore[attr-defined]
        )
