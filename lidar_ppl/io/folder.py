"""Writes a result into a folder."""

import os
from pathlib import Path
from typing import Any

from lidar_ppl.files import whole_files
from lidar_ppl.results.arviz_adapter import to_tree
from lidar_ppl.results.overview import overview
from lidar_ppl.results.point_cloud import write_ply

FILES = ("result.nc", "overview.png", "points.ply")


def save(result: Any, folder: str | os.PathLike[str]) -> None:
    """Write result.nc, overview.png and points.ply. Earlier ones are replaced only once all are finished."""
    tree = to_tree(result)
    with whole_files(Path(folder), *FILES) as (netcdf, picture, cloud):
        tree.to_netcdf(netcdf, engine="h5netcdf")
        overview(tree).savefig(picture, dpi=110)
        write_ply(tree, cloud)
