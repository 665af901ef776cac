"""What a worker does: learn from the sample, or fit one piece with what was learned."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from lidar_ppl._util.errors import InputError
from lidar_ppl.fitting import fit_tree, takes_stray_light
from lidar_ppl.measurement.calibration.background import SHARED_BACKGROUND
from lidar_ppl.measurement.calibration.pulses import with_shared_pulses
from lidar_ppl.measurement.calibration.window_return import SENSOR_WINDOW
from lidar_ppl.measurement.pixel_grid import cut_maps
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.stray_light import WINDOW
from lidar_ppl.measurement.window import Window
from lidar_ppl.models.choice import AutoRequest, Choice
from lidar_ppl.models.request import FitRequest
from lidar_ppl.results.maps import PIXEL
from lidar_ppl.results.stored_response import stored_response, with_fitted_response
from lidar_ppl.results.stored_stray_light import TERM, stored_kinds
from lidar_ppl.results.tree import learned
from lidar_ppl.tiling.sources import Loader, Settled
from lidar_ppl.tiling.tiles import Tile

STITCHED = "maps", "constant_data"  # the groups that hold images


class Shared(NamedTuple):
    """All that the sample's result passes on to the pieces. `bins` are on the input's axis."""

    options: dict[str, float]
    background_shape: Float[np.ndarray, "bin"] | None
    bins: Int[np.ndarray, "bin"]
    settled: Settled
    choice: Choice | None
    pulses: int | None = None
    has_window: bool = False

    @classmethod
    def of(cls, sample: xr.DataTree) -> Self:
        known, bins = sample["constant_data"].to_dataset(), sample["example"].to_dataset()["bin"].values
        shape = known["background_shape"].values if "background_shape" in known else None
        settled = Settled(stored_response(sample), int(bins[0]), sample.attrs.get("acquisition_offset_s"))
        return cls(
            learned(sample),
            shape,
            bins,
            settled,
            Choice.stored_in(sample),
            sample.attrs.get("learned_pulses"),
            WINDOW in stored_kinds(sample),
        )

    def fit(self, scan: Scan, request: FitRequest, seed: int, number: int) -> xr.DataTree:
        settled = (*(choice for choice in scan.settled if choice != "learn background"), "flat background")
        if takes_stray_light(request):  # It differs from place to place, so each piece learns its own.
            settled = (*scan.settled, *([SENSOR_WINDOW] if self.has_window else []))
        settled += () if "flat background" in scan.settled else (SHARED_BACKGROUND,)
        scan = scan.replace(background_shape=self.background_shape, settled=settled)
        scan = with_fitted_response(scan, self.settled.response)
        scan = with_shared_pulses(scan, self.pulses)
        if isinstance(request, AutoRequest):
            request = request.replace(choice=self.choice or request.choice)
        return fit_tree(scan, request, seed, False, shared=self.options, piece=number)


def on_window(request: FitRequest, window: Window) -> FitRequest:
    """With the options that are maps cut to it."""
    maps = {name: value for name, value in request.settings().items() if np.ndim(value) == 2}
    return request.with_options(**{name: window.of(value) for name, value in maps.items()})


def on_scan(request: FitRequest, scan: Scan) -> FitRequest:
    """With the options that are maps of the input's whole image cut to the scan's crop."""
    return request.with_options(**cut_maps(scan.grid, request.settings()))


def learn(load: Loader, request: FitRequest, seed: int) -> xr.DataTree:
    """The sample's result, without its draws."""
    scan = load(None)
    tree = fit_tree(scan, on_scan(request, scan), seed, False)
    return tree.drop_nodes(set(tree.children) - {"constant_data", "example", "mmle"})


def fit_frame(
    load: Loader, request: FitRequest, shared: Shared, seed: int, number: int, name: str
) -> xr.DataTree:
    scan = load(shared.settled)
    if not np.array_equal(own := scan.input_bins(), shared.bins):
        raise InputError(
            f"{name} has {own.size} bins from {own[0]}, but the first frame has {shared.bins.size} from "
            f"{shared.bins[0]}; give all the same with --gate A:B, or fit them one by one"
        )
    return shared.fit(scan, on_scan(request, scan), seed, number)


def fit_tile(
    load: Loader, request: FitRequest, shared: Shared, seed: int, number: int, tile: Tile
) -> xr.DataTree:
    """The images of the tile's core, on the whole image's rows and columns, and its example."""
    scan = load(shared.settled)
    tree = shared.fit(scan, request, seed, number)
    inner = tuple(
        slice(x.start - first, x.stop - first) for x, first in zip(tile.core, tile.origin, strict=True)
    )
    place = {axis: np.r_[core] for axis, core in zip(PIXEL, tile.core, strict=True)}
    groups = {x: tree[x].to_dataset().isel(row=inner[0], col=inner[1]).assign_coords(place) for x in STITCHED}
    groups["constant_data"] = groups["constant_data"].drop_dims(TERM, errors="ignore")
    example = tree["example"].to_dataset()
    example.attrs = {
        axis: example.attrs[axis] + first for axis, first in zip(PIXEL, tile.origin, strict=True)
    }
    photons = with_shared_pulses(scan, shared.pulses).without_pile_up().pixel_photons()
    photons = photons[inner][groups["constant_data"]["dwell"].values > 0].sum()
    if "photons" in tree.children:  # of a profile
        listed = tree["photons"].to_dataset()
        listed["segment"] = listed["segment"].copy(data=listed["segment"].values + tile.origin[1])
        groups["photons"] = listed.isel(photon=np.isin(listed["segment"], place["col"]))
    root = xr.Dataset(attrs={**tree.attrs, "photons": photons})
    return xr.DataTree.from_dict({"/": root, **groups, "example": example})
