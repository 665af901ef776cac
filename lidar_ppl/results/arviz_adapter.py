"""The only module that knows how ArviZ 0.23 and 1.x differ."""

import warnings
from types import ModuleType
from typing import Any

import xarray as xr


def to_arviz(tree: xr.DataTree) -> Any:
    """What the installed ArviZ takes natively: the tree itself on 1.x, an `InferenceData` on 0.23."""
    arviz = _arviz()
    return arviz.InferenceData.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def to_tree(result: Any) -> xr.DataTree:
    """A result as a tree, from either form."""
    if isinstance(result, xr.DataTree):
        return result
    groups = {name: result[name] for name in result.groups()}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=result.attrs), **groups})


def _arviz() -> ModuleType:
    """Imported late, since it takes seconds."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)  # 0.23 announces 1.x
        import arviz
    return arviz
