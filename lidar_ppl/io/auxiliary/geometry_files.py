"""The geometry that keywords or flags ask for, some of which name files."""

import os
from typing import TYPE_CHECKING, Any

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.formats import holds_arrays, read_array, split_address
from lidar_ppl.measurement.geometry import IN_METRES, MAPS, Geometry

if TYPE_CHECKING:
    import xarray as xr

STORED = "stored"
FILE_FLAGS = "intrinsics", "pose", *MAPS


def read_geometry(*values: Any, geometry: str | None = None, **keywords: Any) -> Geometry:
    """Takes the arguments of `Geometry.of`, with FILE[:VAR] for any array. `geometry` is only checked."""
    given = dict(zip(Geometry._fields, values, strict=False)) | keywords
    for name in FILE_FLAGS:
        if isinstance(value := given.get(name), str | os.PathLike) and _names_file(value, name):
            given[name] = _array(value, name)
    found = Geometry.of(**given)
    if geometry is not None and not (isinstance(geometry, str) and geometry == STORED):
        raise InputError(f"--geometry is {geometry!r}; its one value is {STORED}, for the fit's own")
    if geometry and found.given:
        raise InputError(f"{found.flags} would replace all of the stored geometry; drop that, or --geometry")
    return found


def require_stored(tree: "xr.DataTree") -> Geometry:
    from lidar_ppl.results.stored_geometry import stored_geometry

    if not (stored := stored_geometry(tree)).given:
        raise InputError(f"the result has no stored geometry; in place of --geometry, {IN_METRES}")
    return stored


def _names_file(value: str | os.PathLike[str], name: str) -> bool:
    return name in MAPS or "," not in split_address(value)[0] or os.path.exists(split_address(value)[0])


def _array(address: str | os.PathLike[str], name: str) -> Any:
    """A small matrix may also be a table of text."""
    if name in MAPS or holds_arrays(address):
        return read_array(address, name, axes=3 if name in MAPS else 2)
    from lidar_ppl.io.arrays.variables import existing, reading

    with reading(path := existing(address, f"a file of the {name}, or its numbers")):
        lines = path.read_text("utf-8-sig", "replace").splitlines()
    return [words for line in lines if (words := line.partition("#")[0].replace(",", " ").split())]
