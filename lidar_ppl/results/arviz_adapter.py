"""The only module that knows how ArviZ 0.23 and 1.x differ."""

import warnings
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float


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


def rhat_and_ess(
    draws: Mapping[str, Float[np.ndarray, "chain draw"]],
) -> tuple[dict[str, float], dict[str, float]]:
    """Rank-normalised R-hat and bulk effective sample size. One chain counts as its two halves."""
    halved = {name: x if len(x) > 1 else x[0, x.shape[1] % 2 :].reshape(2, -1) for name, x in draws.items()}
    data = xr.Dataset({name: (("chain", "draw"), np.float64(x)) for name, x in halved.items()})
    with np.errstate(all="ignore"):  # a summary that is nearly constant has no variance in some half
        rhat, ess = _arviz().rhat(data), _arviz().ess(data)
    return {name: float(rhat[name]) for name in draws}, {name: float(ess[name]) for name in draws}


def rank_models(pointwise: Mapping[str, Float[np.ndarray, "row col"]]) -> Any:
    """`arviz.compare` on log predictive densities, with the same columns and signs on either line."""
    arviz, scores = _arviz(), {}
    old = arviz.__version__.startswith("0.")
    for name, values in pointwise.items():
        each = xr.DataArray(values.ravel(), dims="pixel")
        total, error = values.sum(), np.sqrt(values.size * values.var())
        common = {"se": error, "n_samples": 1, "n_data_points": values.size, "warning": False, "scale": "log"}
        if old:
            entries = {"elpd_loo": total, "p_loo": 0.0, "loo_i": each, "pareto_k": 0 * each, **common}
            scores[name] = arviz.ELPDData(list(entries.values()), list(entries))
        else:
            utils = import_module("arviz_stats.utils")  # its later releases have a class for each kind
            kind = getattr(utils, "ELPDDataLOO", partial(utils.ELPDData, kind="loo"))
            scores[name] = kind(elpd=total, p=0.0, good_k=0.7, elpd_i=each, pareto_k=0 * each, **common)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The inplace keyword")  # 0.23, on recent pandas
        table = arviz.compare(scores, **({} if old else {"round_to": "none"}))
    table = table.rename(columns={"elpd_loo": "elpd"})
    return table.assign(elpd_diff=abs(table["elpd_diff"]))[
        ["rank", "elpd", "se", "elpd_diff", "dse", "weight"]
    ]


def _arviz() -> ModuleType:
    """Imported late, since it takes seconds."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)  # 0.23 announces 1.x
        import arviz
    return arviz
