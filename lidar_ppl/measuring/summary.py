"""One row of a table for a result: its distance, its photons, its findings, and any measurements."""

import json
import shlex
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from lidar_ppl._util.errors import FitWarning, InputError
from lidar_ppl.io.result_file import open_result
from lidar_ppl.measuring.measure import measure, quantity_of
from lidar_ppl.results.heights import is_profile

_DRAWS = 50  # The error of the median distance comes from so many draws.


class Measurement(NamedTuple):
    """A quantity and its regions, as `measure` takes them."""

    quantity: str
    regions: list[str]

    @classmethod
    def of(cls, text: str) -> Self:
        """From words with spaces between them. A region that holds a space stands in quotes."""
        words = shlex.shlex(text, posix=True)
        words.whitespace_split, words.escape, words.commenters = True, "", ""
        try:
            quantity, *regions = words
        except ValueError:
            raise InputError(
                f"--measure is {text!r}; give a quantity and its regions, as in 'distance box:0:9,0:9'"
            ) from None
        quantity_of(quantity, len(regions) or 1)
        if quantity == "profile":
            raise InputError(
                "a profile does not fit into one row of a summary; take it with lidar-ppl measure afterwards"
            )
        return cls(quantity, regions)


def summary_row(folder: Path, measurements: Sequence[Measurement]) -> dict[str, Any]:
    """Return the row of the result in this folder. A measurement that is refused leaves its cause in `failure`."""
    with (
        open_result(folder) as tree,
        warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught,
    ):
        maps, failures = tree["maps"].to_dataset(), []
        detected = maps["detected"].values
        row: dict[str, Any] = {"model": tree.attrs["model"], "detected_pixels": int(detected.sum())}
        if detected.any() and not is_profile(tree):
            row["distance_m"] = np.median(maps["distance_m"].values[detected])
            with suppress(InputError):  # The matched filter has no error bar.
                median = measure(tree, lambda surface: np.median(surface.distance_m), draws=_DRAWS).loc[
                    "value"
                ]
                row["distance_sd_m"], row["distance_systematic_sd_m"] = median[
                    ["statistical_sd", "systematic_sd"]
                ]
        row["signal"] = np.median(maps["signal"].values[detected]) if detected.any() else np.nan
        row |= {
            "background": np.median(maps["background"].values),
            "findings": " ".join(json.loads(tree.attrs["findings"])),
        }
        for number, (quantity, regions) in enumerate(measurements, 1):
            try:
                table = measure(tree, quantity, *regions)
            except InputError as error:
                failures.append(f"{quantity}: {error}")
                continue
            for (name, column), value in table.stack().items():
                row[f"{quantity}_{number}.{name}" + ("" if column == "value" else f".{column}")] = value
    return (
        row
        | {"cautions": "; ".join(dict.fromkeys(str(x.message) for x in caught or ()))}
        | {"failure": "; ".join(failures)}
    )
