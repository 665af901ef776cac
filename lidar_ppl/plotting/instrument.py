"""The picture of a calibration."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lidar_ppl.measurement.calibrated import Instrument
from lidar_ppl.measurement.response import Response
from lidar_ppl.plotting.panels import scale, show_map

_FAINTEST = 1e-5  # of the response's peak


def draw(instrument: Instrument) -> Figure:
    """A panel for each thing that was learned. Bad pixels are grey in the maps."""
    maps: list[tuple[Any, Any, Any]] = [
        (np.where(instrument.bad_pixels, np.nan, image), *words)
        for image, *words in (
            (instrument.time_offsets, "Delay", "bins"),
            (instrument.dark_rate, "Dark counts", "photons in a bin"),
        )
        if image is not None
    ]
    number = len(maps) + (instrument.response is not None) + 1
    figure = Figure(figsize=(4.6 * number, 3.8), layout="constrained")
    panels = iter(figure.subplots(1, number, squeeze=False)[0])
    if instrument.response:
        _show_response(next(panels), instrument.response)
    for image, title, unit in maps:
        title += f" (grey: {instrument.bad_pixels.sum():,} bad pixels)" * bool(instrument.bad_pixels.any())
        show_map(next(panels), image, title, unit, "viridis", scale(image))
    _show_widths(next(panels), instrument)
    return figure


def _show_response(axes: Axes, response: Response) -> None:
    values = response.values[0] / response.values.max()
    axes.stairs(values, np.arange(values.size + 1) - response.peak - 0.5, baseline=None, color="navy")
    axes.set(title="Response", xlabel="lag (bins)", ylabel="share of the peak", yscale="log")
    axes.set_ylim(max(values[values > 0].min() / 2, _FAINTEST), 1.5)


def _show_widths(axes: Axes, instrument: Instrument) -> None:
    axes.set_title("Bin widths")
    if (widths := instrument.bin_widths) is None:
        axes.text(0.5, 0.5, "no sign of uneven bins", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    axes.stairs(widths, instrument.first_bin + np.arange(widths.size + 1), baseline=None, color="navy")
    axes.set(xlabel="time (bins)", ylabel="width over the mean")
