"""The only module that knows how ArviZ 0.23 and 1.x differ."""

import warnings
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from lidar_ppl._util.arviz_import import import_arviz as _arviz

_HOPELESS = 10.0  # nats behind a pixel's best model; lower densities hardly change the weights, but stall their search
_PANELS, _BAND = 4, 0.99  # A plot of ranks has so many panels in a row, and bands of this probability.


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


def rank_models(pointwise: Mapping[str, Float[np.ndarray, "*pixel"]]) -> Any:
    """`arviz.compare` on log predictive densities, with the same columns and signs on either line."""
    arviz, scores = _arviz(), {}
    old = arviz.__version__.startswith("0.")
    # For the weights ArviZ exponentiates them, so a bright pixel's must be shifted, or they vanish under every model.
    best = np.max(list(pointwise.values()), 0)
    for name, values in pointwise.items():
        each = xr.DataArray(np.maximum(values - best, -_HOPELESS).ravel(), dims="pixel")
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
    behind = np.array([np.ravel(pointwise[table.index[0]] - pointwise[name]) for name in table.index])
    table = table.assign(elpd_diff=behind.sum(1), dse=np.sqrt(best.size * behind.var(1)))
    return table[["rank", "elpd", "se", "elpd_diff", "dse", "weight"]]


def plot_rank_ecdfs(ranks: Mapping[str, Float[np.ndarray, "_rank"]]) -> Any:
    """Return a figure of each set's ECDF less the uniform one, with ArviZ's marks of what chance cannot explain."""
    from matplotlib.figure import Figure  # late, since reading a result needs neither of these
    from scipy.stats import uniform

    arviz, names = _arviz(), list(ranks)
    rows, cols = -(-len(names) // _PANELS), min(len(names), _PANELS)
    figure = Figure(figsize=(3.6 * cols, 2.8 * rows), layout="constrained")
    for place, (name, values) in enumerate(ranks.items()):
        axes = figure.add_subplot(rows, cols, place + 1)
        if arviz.__version__.startswith("0."):
            arviz.plot_ecdf(
                values.copy(),
                eval_points=np.linspace(0.01, 0.99, 99),
                cdf=uniform.cdf,
                difference=True,
                confidence_bands="simulated",
                ci_prob=_BAND,
                num_trials=2000,
                rvs=lambda size, random_state: random_state.random(size),
                random_state=np.random.default_rng(0),
                ax=axes,
            )
        else:
            given = xr.Dataset({name: ("rank", values)})
            viz = xr.DataTree.from_dict({"/": xr.Dataset({"figure": _boxed(figure), "plot": _boxed(axes)})})
            arviz.plot_ecdf_pit(
                xr.DataTree.from_dict({"prior_sbc": given}),
                sample_dims="rank",
                envelope_prob=_BAND,
                plot_collection=arviz.PlotCollection(given, viz, backend="matplotlib"),
            )
        axes.set(title=name, xlabel="rank of the true value", ylabel="ECDF less the uniform one")
    return figure


def _boxed(value: Any) -> xr.DataArray:
    return xr.DataArray(np.array(value, object))
