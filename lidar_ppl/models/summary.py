"""How a model's result is read: as scenes, in words, and as one pixel's fit. A model's folder may extend this."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Int, PRNGKeyArray

from lidar_ppl.inference.mcmc.chains import Chains
from lidar_ppl.inference.mcmc.independent_draws import on_input_axis, record_surfaces
from lidar_ppl.inference.mcmc.sampler import Record
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.base import Params
from lidar_ppl.results import example
from lidar_ppl.results.drawn_depths import depths_given_presence
from lidar_ppl.results.posterior import Posterior, depth_maps

Maps = Mapping[str, np.ndarray]
Lines = list[tuple[str, str]]


class Kinds(NamedTuple):
    """What a pixel is of, by which its point is coloured. `values` count `names` from `first`."""

    column: str
    values: Int[np.ndarray, "row col"]
    names: list[str]
    first: int = 0


class Summary:
    """For one surface or none in each pixel.

    Attributes:
        picture: The module of `lidar_ppl.plotting` that draws it.
        layered: Whether a pixel may have several returns, each a point.
        compared: The chains' map on which they are compared, and its subject in words.
        probabilistic: Whether `presence` and `depth_confidence` are a posterior's, and so say how far to trust it.
        own_fog: Whether each part of the image has its own mixture of a flat background and the scan's shape.
        tests_itself: Whether the model's solver tests the fit, in place of the tests that all other models share.
        draws_whole_scenes: Whether `scenes` draws every unknown of the likelihood, and puts in none by its mean.
    """

    picture: ClassVar[str] = "surfaces"
    layered: ClassVar[bool] = False
    compared: ClassVar[tuple[str, str]] = "presence", "a surface"
    probabilistic: ClassVar[bool] = True
    own_fog: ClassVar[bool] = False
    tests_itself: ClassVar[bool] = False
    draws_whole_scenes: ClassVar[bool] = True

    def estimate(self, maps: Maps, scan: Scan) -> Scene:
        """The scene that the maps show, at the pixels' own dwell."""
        signal, background = (
            np.repeat(maps[x][..., None], scan.bands, -1) / scan.bands for x in ("signal", "background")
        )
        return scene_of(
            (signal * maps["detected"][..., None])[..., None], maps["depth_bin"][..., None], background, scan
        )

    def scenes(self, key: PRNGKeyArray, tree: xr.DataTree, scan: Scan, number: int) -> Iterator[Scene]:
        """Up to so many posterior draws at unit dwell, or the estimate alone if the result has none."""
        if "posterior_fields" not in tree:
            yield self.estimate(arrays(tree["maps"]), scan).scaled(1 / scan.exposure().clip(1e-12))
            return
        for draw in some_draws(arrays(tree["posterior_fields"]), number):
            yield self.drawn_scene(draw, tree, scan)

    def drawn_scene(self, draw: Maps, tree: xr.DataTree, scan: Scan) -> Scene:
        signal, depth, background = (draw[name][..., None] for name in ("signal", "depth_bin", "background"))
        return scene_of(signal[..., None], depth, background, scan)

    def example(self, posterior: Posterior, scan: Scan) -> xr.Dataset:
        place = example.bright_pixel(posterior.maps["detected"], posterior.maps["signal"])
        fit = example.expected(self.estimate(example.at(posterior.maps, place), scan), scan, place)
        return example.dataset(scan, place, {"expected": fit})

    def lines(self, maps: xr.Dataset) -> Lines:
        """What the terminal says beyond the surfaces that were found."""
        return []

    def kinds(self, maps: xr.Dataset) -> Kinds | None:
        return None

    def record(self, model: Any, params: Params, scan: Scan) -> Record:
        """What the general engine keeps of a draw, for `conclude`."""
        depth = scan.from_input_bins(params["depth_bin"])
        record = record_surfaces(params["presence"], depth, params["signal"], params["background"])
        shared = {name: x for name, x in params.items() if not np.ndim(x)}
        return record._replace(
            scalars=record.scalars | shared,
            maps=record.maps | {"any_signal": params["signal"]},
            fields=record.fields | {"any_depth": depth},
        )

    def conclude(self, model: Any, chains: Chains, scan: Scan) -> tuple[Posterior, Chains]:
        """The maps from the general engine's chains, and those chains as users get them."""
        mean, fields = {name: x.mean(0) for name, x in chains.maps.items()}, dict(chains.fields)
        draws = np.concatenate(fields.pop("any_depth")), np.concatenate(fields["presence"])
        estimate, fwhm = model.settings().get("estimate"), scan.require_response().fwhm
        overall = depths_given_presence(*draws, fwhm, True).estimate if estimate else None
        presence, unconditional = mean["presence"], mean["any_signal"]
        maps = {
            "presence": presence,
            "detected": (presence > 0.5) & (scan.photons > 0),
            **depth_maps(depths_given_presence(*draws, fwhm, estimate == "mean"), scan, overall),
            "signal": scan.exposure()
            * np.where(presence > 0, mean["signal"] / presence.clip(1e-9), unconditional),
            "background": scan.exposure() * mean["background"],
        }
        return Posterior(maps, model.settings()), chains._replace(fields=on_input_axis(fields, scan))


def scene_of(signal: np.ndarray, depth_bin: np.ndarray, background: np.ndarray, scan: Scan) -> Scene:
    """From arrays in which NaN stands for no return."""
    parts = signal, scan.from_input_bins(depth_bin), background
    return Scene(*(np.nan_to_num(part).astype(np.float32) for part in parts))


def some_draws(fields: Maps, number: int) -> Iterator[Maps]:
    """Up to so many, spread evenly over arrays on (chain, draw, ...)."""
    chains, draws = next(iter(fields.values())).shape[:2]
    for index in np.linspace(0, chains * draws - 1, min(number, chains * draws)).astype(int):
        yield {name: values[divmod(index, draws)] for name, values in fields.items()}


def arrays(group: Any) -> dict[str, np.ndarray]:
    return {str(name): variable.values for name, variable in group.data_vars.items()}


def shares(kinds: np.ndarray, names: Sequence[object]) -> str:
    share = np.bincount(kinds.ravel()) / kinds.size
    return ", ".join(f"{names[kind]} in {x:.1%}" for kind, x in enumerate(share) if x) + " of the pixels"
