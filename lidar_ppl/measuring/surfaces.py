"""The surface that a region holds in one draw, as points in space."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.lattice.joint_draws import Drawn, JointDraws
from lidar_ppl.measurement.geometry import IN_METRES, Geometry
from lidar_ppl.measuring.regions import Region
from lidar_ppl.results.distances import first_bin_distance, metres_per_bin
from lidar_ppl.results.drawn_maps import marginals_of
from lidar_ppl.results.maps import PIXEL
from lidar_ppl.results.points import grid_of

ByPoint = Float[np.ndarray, "point"]
Vectors = Float[np.ndarray, "point 3"]

_MARGIN = 8  # So many pixels around the regions are drawn too, since they shared their photons with them.
_ASIDE = np.array(
    [[0, 0], [0.5, 0], [-0.5, 0], [0, 0.5], [0, -0.5]]
)  # A pixel's middle, and those of its sides.
_LEAST_SHARE = 0.25  # Draws that are smoothed little keep this share of each pixel's own variance.
_USED = "presence", "detected", "range_m", "range_systematic_sd_m", "row_slope_bin", "col_slope_bin"


@dataclass(frozen=True)
class Surface:
    """The points of one region in one draw. A pixel that has no surface in the draw has no point.

    Attributes:
        row, col: Each point's pixel in the result.
        distance_m: Its range from the sensor.
        own_m, own_sd_m: That range from its pixel's photons alone, with no smoothing, and its standard deviation. The
            first is NaN where the result lacks it.
        region: What was asked for.
        rays: The start and the direction of the ray through its pixel's middle, and through that of each side.
        in_metres: Whether a geometry is known. If not, the rays are parallel, and one unit apart.
        level: A standard normal number of this draw, for an error that the points do not show.
    """

    row: Int[np.ndarray, "point"]
    col: Int[np.ndarray, "point"]
    distance_m: ByPoint
    own_m: ByPoint
    own_sd_m: ByPoint
    region: Region
    rays: Float[np.ndarray, "2 5 point 3"]
    in_metres: bool
    level: float = 0.0

    @property
    def points(self) -> Vectors:
        """Their x, y and z in metres, as in a point cloud."""
        self.require_geometry()
        return self.placed()

    def require_geometry(self) -> None:
        if not self.in_metres:
            raise InputError(
                f"this quantity needs the pixels' places, but the result has no geometry; {IN_METRES}"
            )

    def placed(self, distance: ByPoint | None = None) -> Vectors:
        return (
            self.rays[0, 0] + (self.distance_m if distance is None else distance)[:, None] * self.rays[1, 0]
        )

    def footprint(self, distance: ByPoint) -> ByPoint:
        """Return each pixel's area at this distance, at right angles to its ray."""
        sides = self.rays[0, 1:] + distance[:, None] * self.rays[1, 1:]
        return abs(np.sum(np.cross(sides[0] - sides[1], sides[2] - sides[3]) * self.rays[1, 0], -1))

    def where(self, kept: np.ndarray, distance: ByPoint) -> "Surface":
        """Return these points alone, at these distances."""
        own = {
            "row": self.row[kept],
            "col": self.col[kept],
            "own_m": self.own_m[kept],
            "own_sd_m": self.own_sd_m[kept],
        }
        return replace(self, distance_m=distance[kept], rays=self.rays[:, :, kept], **own)


class RegionDraws:
    """Joint draws of the part of a result that holds some regions."""

    def __init__(self, tree: xr.DataTree, regions: list[Region], geometry: Geometry) -> None:
        used = np.nonzero(np.any([x.mask for x in regions], 0))
        self._box = {
            axis: slice(max(x.min() - _MARGIN, 0), x.max() + 1 + _MARGIN)
            for axis, x in zip(PIXEL, used, strict=True)
        }
        self._tree, part = tree, tree["maps"].to_dataset().isel(self._box)
        self._layered, self._width = (
            any(x.sheet is not None for x in regions),
            part["depth_confidence"].attrs["radius_bin"],
        )
        self._maps = {
            str(x): part[x].values for x in part if x in _USED or str(x).startswith(("depth_", "return_"))
        }
        self._places = [self._place(x) for x in regions]

        prefix, depth = ("return_", "return_bin") if self._layered else ("", "depth_bin")
        self._depth, self._metres = np.atleast_3d(self._maps[depth]).astype(float), metres_per_bin(tree.attrs)
        # A pixel that was not detected has no range in the maps, and takes the others' correction.
        correction = _filled(np.atleast_3d(self._maps[f"{prefix}range_m"]) - self._depth * self._metres)
        self._offset = correction + first_bin_distance(tree.attrs)
        self.width_m, self._period = self._width * self._metres, tree.attrs.get("period_bin")
        usual = self._depth[self._places[0]]
        self._middle = np.quantile(np.r_[usual[np.isfinite(usual)], 0], 0.5, method="higher")
        self._systematic = _filled(
            np.atleast_3d(self._maps.get(f"{prefix}range_systematic_sd_m", 0 * self._depth))
        )
        self._whole = [
            self._surface(x, place, geometry) for x, place in zip(regions, self._places, strict=True)
        ]

    def estimate(self, shift: float = 0.0) -> list[Surface]:
        """Return the detected surfaces, moved by so many standard deviations of the systematic error."""
        detected = np.isfinite(self._depth) & np.atleast_3d(self._maps["detected"])
        return self._surfaces(Drawn(detected, self._depth + shift * self._systematic / self._metres))

    def draws(self, rng: np.random.Generator, averaged: bool) -> Iterator[list[Surface]]:
        """Yield draws without end. A result that was sampled gives its own.

        Args:
            averaged: The quantity averages over many pixels by itself. Its draws are then smoothed little, so that the
                fit's liking for planes cannot bias it.
        """
        for drawn in self._stored() or self._regenerated(rng, averaged):
            yield [replace(x, level=rng.standard_normal()) for x in self._surfaces(drawn)]

    def _stored(self) -> Iterator[Drawn] | None:
        tree = self._tree
        if self._layered or "sample_stats" not in tree or "posterior_fields" not in tree:
            return None
        fields = tree["posterior_fields"].to_dataset()
        if "depth_bin" not in fields or fields["depth_bin"].dims[2:] != PIXEL:
            return None
        depth = fields["depth_bin"].isel(self._box).values.swapaxes(0, 1).reshape(-1, *self._depth.shape)
        return (Drawn(np.isfinite(x), x) for x in cycle(depth))

    def _regenerated(self, rng: np.random.Generator, averaged: bool) -> Iterator[Drawn]:
        require_precision(self._maps)
        marginals = marginals_of(self._maps, self._width, self._layered)
        unsmoothed = averaged and np.isfinite(marginals.residual).any()
        return JointDraws(marginals, _LEAST_SHARE if unsmoothed else 0.0).surfaces(rng)

    def _place(self, region: Region) -> tuple[np.ndarray, ...]:
        """Return the row, the column and the layer of each of the region's returns, within the part."""
        row, col = np.nonzero(region.mask[*self._box.values()])
        if not self._layered:
            return row, col, 0 * row
        if region.sheet is None:
            return row, col, np.nan_to_num(self._maps["return_signal"][row, col], nan=-1).argmax(-1)
        return row, col, (self._maps["return_sheet"][row, col] == region.sheet).argmax(-1)

    def _surface(self, region: Region, place: tuple[np.ndarray, ...], geometry: Geometry) -> Surface:
        (row, col), grid = np.nonzero(region.mask), grid_of(self._tree)
        y, x = grid.rows.centres(row + _ASIDE[:, :1]).ravel(), grid.cols.centres(col + _ASIDE[:, 1:]).ravel()
        optics = geometry if geometry.in_metres else Geometry(pixel_pitch=1.0)
        start, end = (optics.place(y, x, np.full(y.size, z), grid.input_size).T for z in (0.0, 1.0))
        rays = np.stack([start, end - start]).reshape(2, len(_ASIDE), -1, 3)
        fitted = self._distances(self._depth, place)
        kind, missing = "return" if self._layered else "depth", np.nan * self._depth
        residual, deviation = (
            self._metres * np.atleast_3d(self._maps.get(f"{kind}_{x}_bin", missing))[place]
            for x in ("residual", "residual_sd")
        )
        return Surface(
            row, col, fitted, fitted + residual + 0 * deviation, deviation, region, rays, geometry.in_metres
        )

    def _distances(self, depth: np.ndarray, place: tuple[np.ndarray, ...]) -> ByPoint:
        """Depths that wrap around the laser's period are taken within half a period of the first region's."""
        turns = self._period * np.round((depth[place] - self._middle) / self._period) if self._period else 0
        return (depth[place] - turns) * self._metres + self._offset[place]

    def _surfaces(self, drawn: Drawn) -> list[Surface]:
        return [
            whole.where(drawn.there[place], self._distances(drawn.depth, place))
            for whole, place in zip(self._whole, self._places, strict=True)
        ]


def require_precision(maps: dict[str, np.ndarray]) -> None:
    """Refuse maps that lack what joint draws are made from. Some tiles may be an earlier release's."""
    if "depth_bound_bin" not in maps or np.isnan(maps["depth_bound_bin"][maps["detected"]]).any():
        raise InputError(
            "this result does not say how its pixels err together, as those of release 0.2 and earlier do not, so an "
            "error bar from it would be too small; fit the scan again"
        )


def _filled(values: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    return np.where(known, values, np.median(values[known]) if known.any() else 0.0)
