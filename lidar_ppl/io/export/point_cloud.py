"""The detected surfaces as coloured points, or as a triangle mesh, in PLY files."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib import colormaps

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.export.mesh import Triangulation
from lidar_ppl.measurement.geometry import Geometry
from lidar_ppl.models.catalogue import summary_of
from lidar_ppl.plotting.panels import palette, scale
from lidar_ppl.results.maps import PIXEL, thinned
from lidar_ppl.results.points import Columns, Strip, strips

_LOOKING = "the sensor looks down z"
COLOURS, NORMAL = ("red", "green", "blue"), ("nx", "ny", "nz")
_AXES = "x is the column, y minus the row, and z minus the depth in bins", "x is right and y up, in metres"
_PLY_TYPES = {
    "i1": "char", "i2": "short", "i4": "int", "f4": "float", "f8": "double",
    "u1": "uchar", "u2": "ushort", "u4": "uint",
}  # fmt: skip
_FACE = np.dtype([("corners", "u1"), ("vertex_indices", "<i4", 3)])


def is_image(tree: xr.DataTree) -> bool:
    return min(tree["maps"].sizes.get(axis, 1) for axis in PIXEL) > 1


def coloured(
    tree: xr.DataTree, geometry: Geometry, min_confidence: float = 0.0, strongest: bool = False
) -> Iterator[Strip]:
    """The `strips`, coloured by class or main material if there is one, or else by the guide or the signal."""
    summary, shades = summary_of(tree), None
    for strip in strips(tree, geometry, min_confidence, strongest):
        shades = shades or scale(_signals(tree))
        columns = list(strip.columns.items())
        colour = colormaps["viridis"](shades(np.nan_to_num(strip.columns["signal"])), bytes=True)
        added: Columns = {}
        if "colour" in strip.maps:  # grey where the camera saw nothing
            seen = strip.maps["colour"].values[np.nonzero(strip.chosen)[:2]]
            colour = np.round(255 * np.nan_to_num(seen, nan=0.5)).astype(np.uint8)
        if kinds := summary and summary.kinds(strip.maps):
            added[kinds.column] = kinds.values[np.nonzero(strip.chosen)[:2]].astype(np.int32)
            colour = (255 * palette(kinds.names)).astype(np.uint8)[added[kinds.column] - kinds.first]
        added |= dict(zip(COLOURS, colour.T, strict=False))
        place = list(strip.columns).index("distance_m")  # the fields of release 0.1 keep their places
        yield strip._replace(columns=dict(columns[:place]) | added | dict(columns[place:]))


def write_ply(
    tree: xr.DataTree, path: Path, geometry: Geometry, min_confidence: float = 0.0, mesh: bool = False
) -> None:
    """A mesh joins the returns of each sheet, or where there are no sheets each pixel's strongest."""
    if mesh and not is_image(tree):
        raise InputError("a mesh needs at least two rows and two columns; write the points alone")
    strongest, triangulation = mesh and "return_sheet" not in tree["maps"], Triangulation()
    n_vertices = n_faces = 0
    # The header holds the numbers, which are known only at the end.
    with (
        tempfile.TemporaryFile(dir=path.parent) as vertices,
        tempfile.TemporaryFile(dir=path.parent) as faces,
    ):
        for strip in coloured(tree, geometry, min_confidence, strongest):
            records = _records(strip.columns)
            vertices.write(records.tobytes())
            n_vertices += len(records)
            if mesh:
                triangles = triangulation.extended(strip)
                faces.write(np.rec.fromarrays([np.full(len(triangles), 3), triangles], _FACE).tobytes())
                n_faces += len(triangles)
        with path.open("wb") as file:
            file.write(
                _header(records.dtype, n_vertices, n_faces if mesh else None, geometry).encode("ascii")
            )
            for part in (vertices, faces):
                part.seek(0)
                shutil.copyfileobj(part, file)


def _signals(tree: xr.DataTree) -> np.ndarray:
    """Of enough returns for a colour scale."""
    few = thinned(tree["maps"].to_dataset())[0]
    if "return_range_m" in few:
        return few["return_signal"].values
    if "signal" in few and few["signal"].dims == PIXEL:
        return few["signal"].values[few["detected"].values]
    return np.zeros(0)


def _records(columns: Columns) -> np.ndarray:
    """CloudCompare's command line keeps only the fields whose names begin with `scalar_`, and holds them as floats."""
    scalars = [name for name in columns if name not in (*"xyz", *COLOURS, *NORMAL)]
    fields = columns | {f"scalar_{name}": columns[name].astype(np.float32) for name in scalars}
    types = [(name, values.dtype.newbyteorder("<")) for name, values in fields.items()]
    return np.rec.fromarrays(list(fields.values()), types)


def _header(vertex: np.dtype, n_vertices: int, n_faces: int | None, geometry: Geometry) -> str:
    lines = ["ply", "format binary_little_endian 1.0", f"comment {_AXES[geometry.in_metres]}: {_LOOKING}"]
    lines.append(f"element vertex {n_vertices}")
    lines += [f"property {_PLY_TYPES[vertex[name].str[1:]]} {name}" for name in vertex.names or ()]
    if n_faces is not None:
        lines += [f"element face {n_faces}", "property list uchar int vertex_indices"]
    return "\n".join([*lines, "end_header\n"])
