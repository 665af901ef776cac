"""Reads what earlier releases stored: results, run files, checkpoints and the states of streams.

All that this release knows of older files is here. A stored result is never rewritten when it is opened, so code that
reads an attribute which some release did not write asks this module for it. docs/results.md describes the formats.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]

# Options that release 0.2 had and this one has not, each with the value at which it had no effect.
_RETIRED_OPTIONS = {"message_power": 1.0}
# The general engine of release 0.2 listed this among the learned values of models whose programs do not read it.
_UNUSED_WEIGHT = "depths.edge_weight"
# Release 0.1 assumed a vacuum, and knew neither offset.
_FORMER_ATTRIBUTES = {
    "refractive_index": 1.0,
    "acquisition_offset_s": 0.0,
    "range_offset_m": 0.0,
    "findings": "[]",
}
# The default numbers of draws in release 0.1.
_FORMER_DRAWS = {"spatial-detection": 700, "multi-return": 300, "classification": 60, "unmixing": 100}


def root_attribute(attributes: Mapping[Any, Any], name: str) -> Any:
    """Return an attribute of a result's root, or the value that it would have had if release 0.1 did not write it."""
    if name in attributes:
        return attributes[name]
    if name == "family":
        return attributes["model"]
    if name == "photons":
        return int(re.findall(r"([\d,]+) photons$", attributes["scan"])[0].replace(",", ""))
    return _FORMER_ATTRIBUTES[name]


def stored_options(attributes: Mapping[Any, Any], name: str) -> dict[str, Any]:
    """Return a result's attribute `options` or `learned`, without the options that no model takes any more."""
    options = json.loads(attributes[name])
    if not root_attribute(attributes, "family"):  # A user's program may give any name to a parameter.
        return options
    if (
        options.get(_UNUSED_WEIGHT) == 1
    ):  # With no gradient it stayed at its start, as a user's own would not.
        del options[_UNUSED_WEIGHT]
    return {option: value for option, value in options.items() if option not in _RETIRED_OPTIONS}


def run_settings(settings: list[str]) -> tuple[list[str], list[str]]:
    """Return a run file's NAME=VALUE settings without the retired ones, and a note for each that had an effect."""
    kept, notes = [], []
    for setting in settings:
        name, _, value = (part.strip() for part in setting.partition("="))
        if (name := name.replace("-", "_")) not in _RETIRED_OPTIONS:
            kept.append(setting)
        elif _is_another_number(value, _RETIRED_OPTIONS[name]):
            notes.append(f"the recorded run set {name}={value}, which is no longer an option; it is left out")
    return kept, notes


def _is_another_number(text: str, number: float) -> bool:
    try:
        return float(text) != number
    except ValueError:  # such as "none"
        return False


def former_defaults(model: str, identity: Mapping[str, Any]) -> dict[str, Any]:
    """Return the defaults of an earlier release with which the run of this stored identity began, if it did.

    An identity from release 0.1 has no entry `target_ess`, and one from before release 0.3 has no entry `network`.
    """
    former: dict[str, Any] = {}
    if model in _FORMER_DRAWS and "target_ess" not in identity:
        former["draws"] = _FORMER_DRAWS[model]
    if model == "surface" and "network" not in identity:
        former["estimate"] = "mean"
    return {name: value for name, value in former.items() if identity.get(name) == value}


def checkpoint_arrays(version: int, stored: Arrays, wanted: Arrays) -> Arrays:
    """Return the arrays of a checkpoint of this format version as the present one has them, like those `wanted`.

    Version 1 also held a kernel's cache and that cache's age, both of which follow from the rest. Versions 1 and 2 held
    no moments, so the pixels' R-hat rests on the draws that are still to come. An image that they did not keep is NaN
    in the draws that are past. The states of streams began with version 3. The general engine of release 0.2 made no
    block moves, so their steps and their acceptance rates begin as in a new run.
    """
    added = ".position['log_block_steps']", "_block_acceptance_rate']"
    stored = {name: x for name, x in wanted.items() if any(part in name for part in added)} | stored
    stored = {name: x for name, x in stored.items() if name in wanted or _UNUSED_WEIGHT not in name}
    if version == 1:
        cached = ".position['cache']", ".position['age']"
        stored = {name: x for name, x in stored.items() if not any(part in name for part in cached)}
    if version <= 2:
        parts = ".moments[", ".first_halves["
        moments = {
            name: np.zeros_like(x) for name, x in wanted.items() if any(part in name for part in parts)
        }
        images = {
            name: np.full(x.shape, np.nan, np.float32) for name, x in wanted.items() if name.startswith("[1]")
        }
        stored = moments | images | stored
    return stored
