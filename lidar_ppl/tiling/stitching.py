"""Joins the tiles' files into one result file, with no more than a tile in memory."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from lidar_ppl._util.findings import NOT_CONVERGED, gathered, name_and_text, names_in
from lidar_ppl.io.export.pieces import Place, joined, variable_like
from lidar_ppl.io.result_file import open_result
from lidar_ppl.measurement.geometry import Geometry
from lidar_ppl.measurement.stray_light import MAPS as STRAY_MAPS
from lidar_ppl.results.distances import DISTANCES, first_bin_distance
from lidar_ppl.results.fitted_scan import FittedScan
from lidar_ppl.results.maps import MAPS, PIXEL
from lidar_ppl.results.migrations import root_attribute
from lidar_ppl.results.stored_geometry import with_geometry
from lidar_ppl.results.tree import warning_attributes
from lidar_ppl.tiling.sheets import join_sheets
from lidar_ppl.tiling.tasks import STITCHED


def stitch(
    sample: xr.DataTree, tiles: Sequence[Path], size: tuple[int, int], geometry: Geometry, path: Path
) -> None:
    tree = with_geometry(_without_images(sample, tiles, size), geometry)
    cores = {tile: _core(tile) for tile in tiles}
    first_bin = first_bin_distance(tree.attrs)
    with joined(tree, cores, STITCHED, PIXEL, path, _distance_bytes(tiles[0])) as whole:
        for core in cores.values():
            _write_distances(whole["maps"], core, first_bin)
        if "return_sheet" in whole["maps"].variables:
            join_sheets(whole["maps"], list(cores.values()))


def _core(tile: Path) -> Place:
    with h5netcdf.File(tile) as part:
        return tuple(slice(part["maps"][x][0], part["maps"][x][-1] + 1) for x in PIXEL)


def _distance_bytes(tile: Path) -> int:
    """Return the bytes that a pixel's distances take, as doubles."""
    with h5netcdf.File(tile) as part:
        ranges = [x for name, x in part["maps"].variables.items() if name in DISTANCES.values()]
        return sum(8 * math.prod(x.shape[2:]) for x in ranges)


def _write_distances(maps: Any, place: Place, first_bin: float) -> None:
    """Distances are made here, since a tile knows no range offset, and one from release 0.1 has none."""
    for name, source in DISTANCES.items():
        if (ranges := maps.variables.get(source)) is not None:
            distances = variable_like(ranges, maps, name, float)
            distances.attrs["long_name"] = MAPS[name][0]
            distances[place] = ranges[place].astype(float) + first_bin


def _without_images(sample: xr.DataTree, tiles: Sequence[Path], size: tuple[int, int]) -> xr.DataTree:
    """The sample says how the hyperparameters were learned, and the tile with the most signal gives the example."""
    photons, left_out, returned, warnings, listed = 0, 0, [], [], []
    delay, stray = 0.0, set()
    for tile in tiles:
        with open_result(tile) as tree:
            photons += int(tree.attrs["photons"])
            delay = root_attribute(tree.attrs, "acquisition_offset_s") or delay
            left_out += int(np.sum(tree["constant_data"]["dwell"].values == 0))
            listed += [tree["photons"].to_dataset().load()] if "photons" in tree.children else []
            maps = tree["maps"].to_dataset()
            stray |= {name for name in STRAY_MAPS.values() if name in maps}
            returned.append(float(maps.get("signal", maps["presence"]).where(maps["detected"]).sum()))
            warnings.append(json.loads(tree.attrs["warnings"]))

    with open_result(tiles[int(np.argmax(returned))]) as tree:
        groups = {
            name: node.to_dataset() for name, node in (*sample.children.items(), *tree.children.items())
        }
        for name in STITCHED:
            axes = {axis: np.arange(length) for axis, length in zip(PIXEL, size, strict=True)}
            groups[name] = groups[name].drop_dims(PIXEL).assign_coords(axes)
        groups = {name: group.load() for name, group in groups.items()}

    if listed:
        groups["photons"] = xr.concat(listed, "photon").sortby("photon")

    own, sampled = json.loads(sample.attrs["warnings"]), FittedScan.of(sample)
    learned_from = f"{sampled.shape[0]} x {sampled.shape[1]}"
    # The tiles' tests of fit cover the sample's pixels too. Its chains learned what theirs did not.
    tested = {name for each in warnings for name in names_in(each)} - {NOT_CONVERGED}
    own = [x for x in own if name_and_text(x)[0] not in tested]
    own += gathered(
        warnings,
        "tiles",
        own,
        names=[f"the tile at row {x[0].start}, column {x[1].start}" for x in map(_core, tiles)],
    )
    line = f"{len(tiles)}, with hyperparameters from a sample of {learned_from} pixels"
    line += f"; {left_out:,} pixels are left out" * (left_out > 0)
    notes = json.loads(sample.attrs["notes"])
    if notes and learned_from != f"{size[0]} x {size[1]}":
        notes.append(f"any numbers of pixels or photons above are those of a sample of {learned_from} pixels")
    if stray:
        notes.append(
            f"each tile learned its own stray light, which is in {' and '.join(sorted(stray))}, with NaN for none"
        )
    attributes: dict[Any, Any] = {
        **sample.attrs,
        "scan": str(sampled._replace(shape=(*size, *sampled.shape[2:]), photons=photons)),
        "photons": photons,
        "acquisition_offset_s": delay,
        "notes": json.dumps(notes),
        **warning_attributes(own),
        "diagnostics": json.dumps({"Tiles": line, **json.loads(sample.attrs["diagnostics"])}),
    }
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})
