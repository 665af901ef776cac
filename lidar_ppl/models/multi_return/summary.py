"""Summarises draws of several returns a pixel. Their labels switch, so they are ranked by depth, given their number."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int

from lidar_ppl.inference.evidence.marginal import Depth
from lidar_ppl.inference.kernels.returns import FAR, Returns
from lidar_ppl.inference.mcmc.chains import Chains
from lidar_ppl.inference.mcmc.sampler import Record
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.base import Params
from lidar_ppl.models.multi_return.model import MultiReturn
from lidar_ppl.models.summary import Lines, Maps, Summary, scene_of, shares, some_draws
from lidar_ppl.results import example
from lidar_ppl.results.drawn_depths import median_and_interval, summarise_depths
from lidar_ppl.results.posterior import Posterior, depth_maps

_CROWDED = 0.25  # probability of the most returns allowed
_BAND_FLOATS, _BAND_DRAWS = 2**24, 200  # of the example's band


class MultiReturnSummary(Summary):
    picture: ClassVar = "layers"
    layered: ClassVar = True
    compared: ClassVar = "number", "the number of returns"

    def estimate(self, maps: Maps, scan: Scan) -> Scene:
        return scene_of(
            maps["return_signal"][:, :, None], maps["return_bin"], maps["background"][..., None], scan
        )

    def drawn_scene(self, draw: Maps, tree: xr.DataTree, scan: Scan) -> Scene:
        return self.estimate(draw, scan)

    def example(self, posterior: Posterior, scan: Scan) -> xr.Dataset:
        """With each return by itself, and a band from the draws."""
        maps, draws = posterior.maps, posterior.groups.get("posterior_fields")
        place = example.bright_pixel(maps["detected"], maps["signal"], maps["n_returns"])
        own = example.at(maps, place)

        def curve(**changes: Any) -> np.ndarray:
            return example.expected(self.estimate(own | example.at(changes, ()), scan), scan, place)  # type: ignore[arg-type]

        alone = np.diag(np.nan_to_num(own["return_signal"][0, 0]))[: max(own["n_returns"].item(), 1)]
        curves = {
            "expected": curve(),
            "returned": np.stack([curve(return_signal=x, background=0) for x in alone]),
        }
        if draws:
            fields = {
                name: draws[name][1][:, :, *place] for name in ("return_signal", "return_bin", "background")
            }
            number = int(np.clip(_BAND_FLOATS // scan.bins, 20, _BAND_DRAWS))
            fits = [scan.exposure()[place] * curve(**draw) for draw in some_draws(fields, number)]
            curves["expected_low"], curves["expected_high"] = np.percentile(fits, [5, 95], 0)
        return example.dataset(scan, place, curves)

    def lines(self, maps: xr.Dataset) -> Lines:
        number, chance = maps["n_returns"].values, maps["n_returns_probability"].values
        if number.size > 1:
            return [("Returns", shares(number, range(number.max() + 1)))]
        lines = [
            ("Returns", ", ".join(f"P({k}) = {p:.2f}" for k, p in enumerate(chance.ravel()) if p >= 0.005))
        ]
        for layer in range(number.item()):
            depth, near, far, signal, dim, bright = (
                maps[f"return_{name}"].values[0, 0, layer]
                for name in ("bin", "low_bin", "high_bin", "signal", "signal_low", "signal_high")
            )
            lines.append(
                (
                    "",
                    f"bin {depth:.2f} ({near:.2f} to {far:.2f}), {signal:,.0f} photons ({dim:,.0f} to {bright:,.0f})",
                )
            )
        return lines

    def record(self, model: MultiReturn, params: Params, scan: Scan) -> Record:
        number = params["n_returns"]
        used = jnp.arange(params["signal"].shape[-1]) < number[..., None]
        depth = jnp.where(used, scan.from_input_bins(params["depth_bin"]), FAR)
        ranked = (jnp.take_along_axis(x, depth.argsort(-1), -1) for x in (depth, used * params["signal"]))
        return record_returns(
            Returns(number, *(jnp.moveaxis(x, -1, 0) for x in ranked)), params["background"]
        )

    def conclude(self, model: MultiReturn, chains: Chains, scan: Scan) -> tuple[Posterior, Chains]:
        probability, (fewest, most) = chains.maps["number"].mean(0), model.limits(scan)
        maps = layer_maps(probability, chains.fields, scan)
        maps["background"] = chains.maps["background"].mean(0) * scan.exposure()
        warnings = []
        if crowded := np.sum(probability[..., -1] > _CROWDED) * (fewest < most):
            warnings.append(
                f"max_returns = {most} was reached in {crowded:,} of {scan.rows * scan.cols:,} pixels, so returns "
                "may be missing; raise max_returns, or check that the response fits the peaks"
            )
        chains = chains.within(model.sampling.field_megabytes) if hasattr(model, "sampling") else chains
        return Posterior(maps, model.settings(), tuple(warnings)), chains._replace(
            fields=layer_fields(chains.fields, scan)
        )


def record_returns(returns: Returns, background: Array) -> Record:
    number = returns.number
    scalars = {
        "mean_returns": number.mean(),
        "mean_signal": returns.signal.sum() / jnp.maximum(number.sum(), 1),
        "mean_background": background.mean(),
    }
    maps = {
        "presence": number > 0,
        "number": number[..., None] == jnp.arange(len(returns.depth) + 1),
        "background": background,
    }
    layers = {name: jnp.moveaxis(getattr(returns, name), 0, -1) for name in ("depth", "signal")}
    # Returns come and go, so no layer keeps its meaning. Their centroid does, and is NaN where there are none.
    watched = {"n_returns": number, "depth": (returns.signal * returns.depth).sum(0) / returns.signal.sum(0)}
    return Record(
        scalars, maps, {"number": number.astype(jnp.int8), **layers, "background": background}, watched
    )


def layer_maps(
    probability: Float[np.ndarray, "row col k"], draws: Mapping[str, np.ndarray], scan: Scan
) -> dict[str, np.ndarray]:
    """The maps of each return, and the usual ones for the strongest.

    Args:
        draws: `number`, and `depth` in the scan's own bins and `signal` by layer, on (chain, draw, row, col).
    """
    most = probability.shape[-1] - 1
    drawn = np.stack([(draws["number"] == k).any((0, 1)) for k in range(most + 1)], -1)
    # With no photons, each return only lowers the likelihood; with no dwell, no number is likelier than another.
    number = np.where(
        scan.pixel_photons() > 0, (probability * drawn).argmax(-1), (probability > 0).argmax(-1)
    )
    given_any = np.where(number > 0, number, 1 + (probability * drawn)[..., 1:].argmax(-1))
    rows = [
        _summarise(given_any[row], {name: x[:, :, row] for name, x in draws.items()}, scan)
        for row in range(scan.rows)
    ]
    *place, signal, dim, bright = np.stack(rows, 1)

    strongest = np.nan_to_num(signal).argmax(-1)[..., None]
    prior = (
        (scan.bins - 1) / 2,
        scan.bins / np.sqrt(12),
        0.05 * scan.bins - 0.5,
        0.95 * scan.bins - 0.5,
        0.0,
        0.0,
    )
    *depth, strength = (
        np.nan_to_num(np.take_along_axis(x, strongest, -1)[..., 0], nan=fallback)
        for x, fallback in zip((*place, signal), prior, strict=True)
    )
    dwell = scan.exposure()
    each = {name.replace("depth", "return"): x for name, x in depth_maps(Depth(*place), scan).items()}
    each |= {
        f"return_signal{end}": x * dwell[..., None]
        for end, x in (("", signal), ("_low", dim), ("_high", bright))
    }
    return {
        "presence": 1 - probability[..., 0],
        "detected": (number > 0) & (scan.photons > 0),
        **depth_maps(Depth(*depth), scan),
        "signal": strength * dwell,
        "n_returns": number,
        "n_returns_probability": probability,
        **{name: np.where(np.arange(most) < number[..., None], x, np.nan) for name, x in each.items()},
    }


def layer_fields(draws: Mapping[str, np.ndarray], scan: Scan) -> dict[str, np.ndarray]:
    """The draws as users get them: on the input's time axis, and padded with NaN."""
    used = np.arange(draws["depth"].shape[-1]) < draws["number"][..., None]
    return {
        "n_returns": draws["number"],
        "return_bin": np.where(used, scan.to_input_bins(draws["depth"]), np.nan),
        "return_signal": np.where(used, draws["signal"], np.nan),
        "background": draws["background"],
    }


def _summarise(
    number: Int[np.ndarray, "col"], draws: Mapping[str, np.ndarray], scan: Scan
) -> Float[np.ndarray, "8 col layer"]:
    """The fields of `Depth`, and then the signal's median and interval. NaN where there are no such draws."""
    layers, most = number.max(), draws["depth"].shape[-1]
    chosen = (draws["number"] == number)[..., None] & (np.arange(layers) < number[:, None])
    depth, signal = (
        np.where(chosen, draws[name][..., :layers], np.nan).reshape(-1, len(number), layers)
        for name in ("depth", "signal")
    )
    found = np.stack([*summarise_depths(depth, scan.require_response().fwhm), *median_and_interval(signal)])
    return np.pad(found, ((0, 0), (0, 0), (0, most - layers)), constant_values=np.nan)
