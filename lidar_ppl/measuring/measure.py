"""Measures a quantity on joint draws of a result, and gives its value and its errors as a table."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError, unknown
from lidar_ppl.io.auxiliary.geometry_files import read_geometry
from lidar_ppl.io.loading import open_stored
from lidar_ppl.measurement.geometry import Geometry
from lidar_ppl.measuring import cautions
from lidar_ppl.measuring.quantities import BY_NAME, Quantity
from lidar_ppl.measuring.regions import FORMS, Region
from lidar_ppl.measuring.surfaces import RegionDraws, Surface, require_precision
from lidar_ppl.models.catalogue import summary_of
from lidar_ppl.results.arviz_adapter import to_arviz, to_tree
from lidar_ppl.results.distances import metres_per_bin
from lidar_ppl.results.drawn_maps import image_draws
from lidar_ppl.results.heights import is_profile
from lidar_ppl.results.points import check_geometry, has_points
from lidar_ppl.results.stored_geometry import stored_geometry, with_geometry

DRAWS = 400


def measure(
    result: Any,
    quantity: str | Callable[..., Any],
    *regions: Any,
    draws: int = DRAWS,
    seed: int = 0,
    **geometry: Any,
) -> pd.DataFrame:
    """Measure a quantity over regions of a result. docs/measuring.md defines each, and says how often intervals hold.

    Args:
        result: From `fit` or `load`, or the path of its result.nc or its folder, which need not fit in memory.
        quantity: "distance", "plane", "sphere", "area" or "profile" of one region; "step" from a first region to a
            second; or the "volume" of a first above the plane of a second. Or a function of your own, which gets one
            surface for each region, with `row`, `col`, `distance_m` and `points`. It returns a number, an array, or a
            dictionary of those.
        regions: Each is text such as "box:10:20,30:50", "polygon:0,0/0,9/9,0", "line:5,0/5,40", "mask:FILE", "sheet:1"
            or "class:NAME"; a boolean image; a pair of slices; or a list of those, for the pixels that all of them
            hold. Rows come before columns. With none, the region is the whole image.
        draws: The joint draws on which the quantity is computed.
        seed: The same seed gives the same draws.
        geometry: As in `save`, in place of the result's own. Its range offset stays unless another is given.

    Returns:
        A `pandas.DataFrame` with a row for each number, and the columns `value`, `statistical_sd`, `systematic_sd`,
        `low` and `high`. The last two are the 90% interval, with both errors. A profile's rows are the line's pixels.
    """
    asked, rng = (
        quantity_of(quantity, len(regions) or 1),
        np.random.default_rng(checks.whole(0)("the seed", seed)),
    )
    draws = checks.whole(20)("draws", draws)
    with opened(result) as tree:
        tree, placed = _placed(tree, geometry)
        source = RegionDraws(
            tree, [Region.of(x, tree["maps"].to_dataset()) for x in regions or ["all"]], placed
        )
        for surface in (fitted := source.estimate()):
            if (found := surface.row.size) < max(asked.fewest, 1):
                held = f"a surface in only {found} pixels" if found else "no surface"
                raise InputError(
                    f"the region {surface.region.name} holds {held}; choose one with more detected pixels"
                )
        nearer, further = (_values(asked, source.estimate(x)) for x in (-1, 1))
        each = [_values(asked, x) for x in islice(source.draws(rng, asked.averaged), draws)]
        if any(x and x.keys() != further.keys() for x in each):
            raise InputError(
                "the function returned other names or lengths in some draws; return the same in all"
            )
        drawn = pd.DataFrame(each, columns=list(further))
        cautions.of_misfits(tree)
    table = _table(drawn, abs(pd.Series(further) - pd.Series(nearer)) / 2)
    if quantity == "sphere" and not table["low"]["curvature_per_m"] * table["high"]["curvature_per_m"] > 0:
        raise InputError(
            "the photons cannot tell this region from a plane, so it has no radius; choose a larger one"
        )
    for number in asked.smooth:
        cautions.of_edges(fitted[number], source.width_m)
    if quantity == "volume":
        cautions.of_holes(fitted[0])
    return _along_line(table, fitted[0]) if quantity == "profile" else table


def add_draws(result: Any, draws: int = 100, *, seed: int = 0) -> Any:
    """The result with joint draws of its whole images in `posterior_fields`, and their summaries in `posterior`.

    Args:
        result: One that has none, such as a tiled result or a frame of `video`. It is not changed.
        draws: Each takes about 17 bytes a pixel.
        seed: The same seed gives the same draws.
    """
    with opened(result) as stored:
        tree = stored.load().copy()
    if "sample_stats" in tree:
        raise InputError(
            "this result has chains, whose draws are joint already; read them from posterior_fields"
        )
    maps = {str(name): x.values for name, x in tree["maps"].data_vars.items()}
    require_precision(maps)
    dwell, width = (
        tree["constant_data"].to_dataset()["dwell"].values,
        tree["maps"]["depth_confidence"].attrs["radius_bin"],
    )
    if dwell.shape != maps["presence"].shape:
        raise InputError("upsampled maps come with no draws; fit without upsample")
    rng, tree = (
        np.random.default_rng(checks.whole(0)("the seed", seed)),
        tree.drop_nodes("log_likelihood", errors="ignore"),
    )
    systematic = np.nanmax(maps.get("range_systematic_sd_m", 0.0), initial=0) / metres_per_bin(tree.attrs)
    for name, group in image_draws(
        maps, dwell, width, systematic, checks.whole(1)("draws", draws), rng
    ).items():
        own = xr.Dataset(group)
        tree[name] = xr.DataTree(
            own.assign_coords({axis: np.arange(size) for axis, size in own.sizes.items()})
        )
    return to_arviz(tree)


def quantity_of(quantity: Any, regions: int) -> Quantity:
    """Return the quantity of this name or function, or refuse it with this number of regions."""
    if callable(quantity):
        return Quantity(quantity, regions, averaged=False, smooth=())
    if not isinstance(quantity, str) or quantity not in BY_NAME:
        raise unknown("quantity", str(quantity), BY_NAME)
    if (wanted := BY_NAME[quantity].regions) != regions:
        raise InputError(
            f"{quantity} takes {'two regions' if wanted > 1 else 'one region'}; give each as {FORMS}"
        )
    return BY_NAME[quantity]


@contextmanager
def opened(result: Any) -> Iterator[xr.DataTree]:
    """Yield a result or the one in a file, if it is a single image of distances."""
    if isinstance(result, str | os.PathLike):
        with open_stored(result) as tree:
            yield _checked(tree)
    elif "format_version" in getattr(result, "attrs", ()):
        yield _checked(to_tree(result))
    else:
        raise InputError(
            f"the result is a {type(result).__name__}; give one from lp.fit or lp.load, or its path"
        )


def _checked(tree: xr.DataTree) -> xr.DataTree:
    if not has_points(tree):
        raise InputError(
            f"a result of {tree.attrs['model']} has no distances to measure; fit the model surface"
        )
    if (summary := summary_of(tree)) and not summary.probabilistic:
        raise InputError(
            f"{tree.attrs['model']} has no posterior, and so no error bar that holds; fit the model surface"
        )
    if is_profile(tree):
        raise InputError("a profile along a track has heights, and no image to measure; read its CSV tables")
    if "frame" in tree["maps"].dims:
        raise InputError(
            "this result has several frames; choose one with lp.select_frame, or with --frame N of measure"
        )
    return tree


def _placed(tree: xr.DataTree, keywords: Mapping[str, Any]) -> tuple[xr.DataTree, Geometry]:
    if strange := [name for name in keywords if name not in Geometry._fields]:
        raise unknown("keyword of the geometry", strange[0], Geometry._fields)
    if not (given := read_geometry(**keywords)).given:
        return tree, stored_geometry(tree)
    check_geometry(tree, given)
    if given.range_offset is None:
        given = given._replace(range_offset=stored_geometry(tree).range_offset)
    return with_geometry(tree, given), given


def _values(quantity: Quantity, surfaces: list[Surface]) -> dict[str, float]:
    """Return each number by its name. An array's numbers are named as in `distance_m[3]`."""
    if any(x.row.size < quantity.fewest for x in surfaces):
        return {}
    found, numbers = quantity.function(*surfaces), dict[str, Any]()
    for name, values in (found if isinstance(found, Mapping) else {"value": found}).items():
        if (values := np.asarray(values)).dtype.kind not in "biuf":
            raise InputError(
                f"the function returned a {type(found).__name__} that is no number; return numbers"
            )
        numbers |= (
            {f"{name}[{i}]": x for i, x in enumerate(values.ravel())} if values.ndim else {name: values}
        )
    return {name: float(x) for name, x in numbers.items()}


def _table(drawn: pd.DataFrame, systematic: pd.Series) -> pd.DataFrame:
    """A number that most draws lack has no value. The two errors add in quadrature on either side."""
    drawn, systematic = drawn.where(drawn.notna().mean().ge(0.5) & drawn.notna()), systematic.fillna(0)
    value, margin = drawn.median(), special.ndtri(0.95) * systematic
    table = {
        "value": value,
        "statistical_sd": drawn.std(),
        "systematic_sd": systematic.where(value.notna()),
        "low": value - np.hypot(value - drawn.quantile(0.05), margin),
        "high": value + np.hypot(drawn.quantile(0.95) - value, margin),
    }
    return pd.DataFrame(table).rename_axis("quantity")


def _along_line(table: pd.DataFrame, surface: Surface) -> pd.DataFrame:
    """Return a profile's rows in order from the line's start. Lengths across the view are at the median distance."""
    assert surface.region.line is not None
    (row, col), (start, end) = np.nonzero(surface.region.mask), surface.region.line
    along = (np.c_[row, col] - start) @ (end - start) / max(np.hypot(*(end - start)), 1e-9)
    table = table.assign(row=row, col=col).set_index(pd.Index(along, name="along_pixels"))
    if surface.in_metres:
        sides = (surface.rays[0] + np.median(surface.distance_m) * surface.rays[1]).mean(1)
        step = (end - start) @ np.stack([sides[1] - sides[2], sides[3] - sides[4]])
        table.index = pd.Index(
            along * np.linalg.norm(step) / max(np.hypot(*(end - start)), 1e-9), name="along_m"
        )
    return table.sort_index()
