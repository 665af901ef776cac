"""HDF5 and NetCDF files. A variable within a group is named as in `scan/counts`."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.variables import BROKEN_LINK, Contents, Variable, unreadable
from lidar_ppl.io.stores import octave_hdf5
from lidar_ppl.io.stores.cf_coding import DOUBTFUL_FILL, is_sentinel, text_of
from lidar_ppl.io.stores.named_axes import ATTRIBUTES, Array, gather

_SIGNATURE = b"\x89HDF"
_MOST_ALIASES = 8  # of a group; links among groups can otherwise multiply the names without end
_CLASSIC_FILLS = {"i2": -32767, "i4": -2147483647, "f4": 9.969209968386869e36, "f8": 9.969209968386869e36}


def is_hdf5(path: Path) -> bool:
    """A user block puts the signature at byte 512, 1024, 2048 and so on."""
    with path.open("rb") as file:
        for offset in (0, *(2**power for power in range(9, path.stat().st_size.bit_length()))):
            file.seek(offset)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
    return False


def register_filters() -> None:
    """Blosc, LZ4, Zstandard and the like. A file that uses none needs no hdf5plugin."""
    with suppress(ImportError):
        import_module("hdf5plugin")


def open_hdf5(path: Path) -> Contents:
    import h5py

    arrays, broken = {}, {}
    with h5py.File(path) as file:
        if octave_hdf5.is_octave(file):
            return octave_hdf5.contents_of(path, file)
        netcdf = "_NCProperties" in file.attrs
        for name, group, node in _walk(file, "", (), Counter()):
            if not isinstance(node, h5py.Dataset):
                target = getattr(node, "filename", None) or node.path
                broken[name] = unreadable(f"{BROKEN_LINK} to {target}")
            # NetCDF stores a bare dimension as an array too.
            elif node.shape is not None and "not a netCDF" not in str(node.attrs.get("NAME")):
                arrays[name.replace("_nc4_non_coord_", "")] = _described(path, name, group, node, netcdf)
        contents = gather(path, arrays, _attributes(file))
    variables: dict[str, Variable] = contents.variables | broken
    return contents._replace(variables=variables)


def _walk(
    group: Any, prefix: str, above: tuple[Any, ...], visits: Counter[Any]
) -> Iterator[tuple[str, Any, Any]]:
    """Each dataset under each of its names, with its group; or the link, where that leads nowhere."""
    import h5py

    visits[group.id] += 1
    for name in sorted(group, key=str):
        try:
            node = group[name]
        except (KeyError, RuntimeError):
            if isinstance(link := group.get(name, getlink=True), h5py.HardLink):
                raise
            yield prefix + name, group, link
            continue
        if isinstance(node, h5py.Dataset):
            yield prefix + name, group, node
        elif isinstance(node, h5py.Group) and node not in (*above, group) and visits[node.id] < _MOST_ALIASES:
            yield from _walk(node, f"{prefix}{name}/", (*above, group), visits)


def _attributes(node: Any) -> dict[str, Any]:
    return {key: node.attrs[key] for key in ATTRIBUTES if key in node.attrs}


def _described(path: Path, name: str, group: Any, node: Any, netcdf: bool) -> Array:
    import h5py

    attributes, dtype = _attributes(node), node.dtype
    if dtype.kind == "O" and (dtype.metadata or {}).get("vlen") in (str, bytes):
        dtype = np.dtype(str)
    elif dtype.kind in "iuf" and "_FillValue" not in attributes and is_sentinel(fill := _fill(node), dtype):
        # NetCDF gives unsigned bytes a default of 255, which a bin may well reach.
        attributes[DOUBTFUL_FILL if netcdf and dtype == np.uint8 else "_FillValue"] = fill
    names = _dimensions(name.rpartition("/")[2], group, node)
    identity = Path(node.file.filename).resolve(), h5py.h5o.get_info(node.id).addr
    return Array(node.shape, dtype, names, attributes, partial(_load, path, name), identity=identity)


def _fill(node: Any) -> Any:
    """A writer may leave it undefined, and h5py then raises."""
    return node.fillvalue if node.id.get_create_plist().fill_value_defined() else None


def _dimensions(name: str, group: Any, node: Any) -> tuple[str, ...]:
    """From dimension scales or labels, or else from the `axes` of a NeXus group."""
    if node.is_scale and node.ndim == 1:
        return (name,)
    names = tuple(axis[0].name.rpartition("/")[2] if len(axis) else axis.label for axis in node.dims)
    if not any(names) and text_of(group.attrs.get("signal")) == name:
        listed = tuple(map(text_of, np.ravel(group.attrs.get("axes", ()))))
        return listed if len(listed) == node.ndim else names
    return names


def _load(path: Path, name: str, index: Any = ()) -> np.ndarray:
    import h5py

    with h5py.File(path) as file:
        node = file[name]
        if node.is_virtual:
            _check_sources(path, node)
        return np.asarray((node.asstr("utf-8", "replace") if node.dtype.kind == "O" else node)[index])


def _check_sources(path: Path, node: Any) -> None:
    """HDF5 reads the part of a virtual dataset whose file is absent as fill values, and says nothing."""
    folder = Path(node.file.filename).parent
    for source in {Path(x.file_name) for x in node.virtual_sources() if "%" not in x.file_name}:
        if not any(place.exists() for place in (source, folder / source, folder / source.name)):
            raise InputError(
                f"{path} takes part of {node.name} from {source}, which is absent; put it beside it"
            )


def open_classic_netcdf(path: Path) -> Contents:
    from scipy.io import netcdf_file

    def described(stored: Any) -> Array:
        dtype, attributes = stored.data.dtype, dict(stored._attributes)
        if fill := _CLASSIC_FILLS.get(dtype.str[1:]):
            attributes.setdefault("_FillValue", fill)
        return Array(stored.data.shape, dtype, stored.dimensions, attributes, stored.data.copy, by_part=False)

    with path.open("rb") as handle, netcdf_file(handle, mmap=False) as file:
        return gather(path, {name: described(x) for name, x in file.variables.items()}, file._attributes)
