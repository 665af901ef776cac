"""A result's maps for other programs: as a MATLAB file, a TIFF stack or a table."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lidar_ppl._util.errors import InputError, unknown
from lidar_ppl.io.export.tables import as_text
from lidar_ppl.results.distances import with_distances
from lidar_ppl.results.maps import PIXEL

_MATLAB_BYTES, _MATLAB_LETTERS = 2**31, 63  # of a variable, and of its name
_IMAGEJ_BYTES = 2**32 - 2**25
_LINES_AT_ONCE = 2**15


def chosen_maps(tree: xr.DataTree, names: str | Sequence[str] | None) -> xr.Dataset:
    """By default all that are on the pixels."""
    maps = with_distances(tree)["maps"].to_dataset()
    known = [str(name) for name, x in maps.items() if x.dims[:2] == PIXEL]
    wanted = [x.strip() for x in names.split(",")] if isinstance(names, str) else names
    if strange := [name for name in wanted or () if name not in known]:
        raise unknown("map", strange[0], known)
    if not (wanted := list(dict.fromkeys(known if wanted is None else wanted))):
        raise InputError("there are no maps to write; result.nc holds all else")
    return maps[wanted].assign_attrs(tree.attrs)


def write_mat(maps: xr.Dataset, path: Path) -> None:
    """Each map is a variable, as are the names along a further axis. The struct `about` describes them."""
    from scipy.io import savemat

    if large := [name for name, x in maps.items() if x.nbytes >= _MATLAB_BYTES]:
        raise InputError(
            f"{large[0]} is too large for a .mat file; read it from result.nc with MATLAB's ncread"
        )
    labels = {name: x for name, x in maps.coords.items() if x.dtype.kind in "UO" or name == "wavelength"}
    content: dict[str, Any] = {"about": {**maps.attrs, "maps": {}}}
    for name, variable in {**maps.data_vars, **labels}.items():
        valid = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", str(name), flags=re.ASCII))
        valid = valid[: _MATLAB_LETTERS - 4]
        while valid in content:
            valid += "_"
        values = variable.values
        content[valid] = values.astype(object) if values.dtype.kind == "U" else values
        content["about"]["maps"][valid] = {"axes": ", ".join(map(str, variable.dims)), **variable.attrs}
    with path.open("wb") as file:
        savemat(file, content, long_field_names=True)


def write_tiff(maps: xr.Dataset, path: Path) -> None:
    """An ImageJ stack of floats, with a labelled page for each image."""
    import tifffile

    names, size = [name for name, _ in _images(maps)], [maps.sizes[axis] for axis in PIXEL]
    if 4 * len(names) * math.prod(size) > _IMAGEJ_BYTES:
        raise InputError(
            f"{len(names)} images are too many for one TIFF file; choose some, as in --maps distance_m"
        )
    units = {str(name): x.attrs.get("units", "") for name, x in maps.items()}
    tifffile.imwrite(
        path,
        (image.values.astype(np.float32) for _, image in _images(maps)),
        shape=(len(names), *size),
        dtype=np.float32,
        imagej=True,
        metadata={"axes": "ZYX", "Labels": names, "Info": json.dumps({"units": units})},
    )


def write_csv(maps: xr.Dataset, path: Path) -> None:
    """A line for each pixel. Names stand only in the headings, where no spreadsheet takes one for a date."""
    headings = [*PIXEL, *(name for name, _ in _images(maps))]
    first = ",".join(map(as_text, headings)) + "\n"
    step = -(-_LINES_AT_ONCE // maps.sizes["col"])
    # Excel reads UTF-8 only after a byte order mark.
    with path.open("w", encoding="utf-8" if first.isascii() else "utf-8-sig", newline="") as file:
        file.write(first)
        for start in range(0, maps.sizes["row"], step):
            some = maps.isel(row=slice(start, start + step)).load()
            places = np.meshgrid(*(some[axis].values for axis in PIXEL), indexing="ij")
            columns = map(_cells, [*places, *(image.values for _, image in _images(some))])
            file.writelines(",".join(cells) + "\n" for cells in zip(*columns, strict=True))


def _images(maps: xr.Dataset) -> Iterator[tuple[str, xr.DataArray]]:
    """A map with further axes gives several, such as `abundance[clay]`."""
    for name, variable in maps.items():
        axes = variable.dims[2:]
        for index in product(*map(range, variable.shape[2:])):
            label = "".join(f"[{variable[axis].values[i]}]" for axis, i in zip(axes, index, strict=True))
            yield f"{name}{label}", variable[:, :, *index]


def _cells(image: np.ndarray) -> list[str]:
    """With just the digits that give the number back. NaN is an empty cell."""
    values = image.ravel().astype(np.uint8) if image.dtype == bool else image.ravel()
    return np.where(np.isnan(values), "", values.astype(str)).tolist()
