"""Where a fit and the photons differ, in a picture and in words."""

import textwrap
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.catalogue import summary_of
from lidar_ppl.models.goodness import assessed
from lidar_ppl.models.summary import arrays
from lidar_ppl.plotting.panels import show_map
from lidar_ppl.results.fitted_scan import as_fitted
from lidar_ppl.results.goodness.counted import Counted
from lidar_ppl.results.goodness.returns import Piles


class Residuals(NamedTuple):
    """What `residuals` gives.

    Attributes:
        findings: What seems wrong, and what to do. Empty if nothing does.
        by_time: The photons away from the returns, in the input's bins.
        by_lag: The photons around each pixel's strongest return.
        surprise: Minus the logarithm of the chance of each pixel's largest pile of photons away from its returns.
    """

    findings: tuple[str, ...]
    by_time: Counted
    by_lag: Counted
    surprise: Float[np.ndarray, "row col"]

    def plot(self) -> Figure:
        figure = Figure(figsize=(14, 4.4), layout="constrained")
        figure.suptitle(
            "\n".join(textwrap.fill(x, 150) for x in self.findings) or "The residuals show no fault"
        )
        *lines, image = figure.subplots(1, 3)
        panels = (
            (self.by_time, "Away from the returns", "time (bins)"),
            (self.by_lag, "Around them", "lag (bins)"),
        )
        for axes, (profile, title, label) in zip(lines, panels, strict=True):
            axes.errorbar(
                profile.place, profile.counts, np.sqrt(profile.counts), fmt=".", color="0.3", label="counts"
            )
            axes.plot(profile.place, profile.expected, color="crimson", label="fit")
            axes.set(title=title, xlabel=label, ylabel="photons in all pixels")
            axes.legend(frameon=False)
        show_map(
            image, self.surprise, "Unexplained piles of photons", "−log chance", "magma", Normalize(0, 15)
        )
        return figure


def residuals(result: Any, scan: Scan) -> Residuals:
    """Holds a result's maps against the scan that was fitted: the fit's own tests, on all pixels. Bands are summed."""
    tree, scan = as_fitted(result, scan)
    if not (summary := summary_of(tree)):
        raise InputError(
            f"residuals knows only our own observation model, and not that of {tree.attrs['model']}; compare the "
            "scan with lp.replicate(result, scan, model=program)"
        )
    found = assessed(summary, arrays(tree["maps"]), scan, np.inf)
    tallies, patches = found.tallies, found.patches
    chance, surprise = (
        Piles.of(tallies.counts * tallies.free, tallies.expected()).chance,
        np.zeros(scan.shape[:2]),
    )
    surprise.flat[patches.pixels[patches.inside]] = -np.log(chance.clip(1e-30))[patches.inside.ravel()]
    by_time = found.by_time._replace(place=scan.to_input_bins(found.by_time.place))
    by_lag = found.by_lag._replace(place=scan.stride * found.by_lag.place)
    return Residuals(found.findings, by_time, by_lag, surprise)
