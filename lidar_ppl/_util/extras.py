"""Packages that are installed only with an extra."""

from importlib import import_module
from typing import Any

from lidar_ppl._util.errors import InputError

_EXTRAS = {
    "distributed": ("cluster", "--workers and --scheduler need Dask"),
    "geopandas": ("formats", "GeoParquet files need geopandas"),
    "pyarrow": ("formats", "Parquet files need pyarrow"),
    "zarr": ("formats", "Zarr stores need zarr"),
    "ptufile": ("formats", "PicoQuant files need ptufile"),
    "sdtfile": ("formats", "Becker & Hickl files need sdtfile"),
    "laspy": ("formats", "LAS files need laspy"),
    "pyogrio": ("gis", "GeoPackages need pyogrio"),
}


def optional(package: str) -> Any:
    try:
        return import_module(package)
    except ImportError as error:
        extra, need = _EXTRAS[package]
        raise InputError(
            f"{need}; run pip install '.[{extra}]' in the project's folder, or pip install {package}"
        ) from error
