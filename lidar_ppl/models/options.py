"""Options: the names that `fit` and `--set` take. Each is declared on the field of the model that it sets."""

import dataclasses
from typing import Any, NamedTuple

from lidar_ppl._util.checks import Check


class Option(NamedTuple):
    """
    Attributes:
        path: The field that it sets. It is declared relative to the model's field, as in "mean", and the model
            lists it in full, as in "signal.mean".
        learned: Whether None means that it is learned from the photons.
        switch: The flag without which it has no use.
        neutral: If it steers the tuned solver and is no part of the program, the values that other engines accept.
        left_out: The value that the program takes if it is unset, at which it has no effect.
        between_frames: Whether it relates a frame to the others, and so has no use on one scan.
    """

    path: str
    help: str
    learned: bool = False
    switch: str | None = None
    neutral: tuple[Any, ...] | None = None
    left_out: float | None = None
    between_frames: bool = False


def setting(
    check: Check, default: Any, help: str, *, static: bool = False, kw_only: bool = False, **facts: Any
) -> Any:
    """A field that is itself an option. A `static` one is part of the model's structure under `jit`."""
    metadata = {"check": check, "static": static, "options": {"": Option("", help, **facts)}}
    return dataclasses.field(default=default, metadata=metadata, kw_only=kw_only)


def slot(check: Check, default: Any, switch: str | None = None, /, **options: Option) -> Any:
    """A field that holds a prior or another record, with the options that reach into it.

    With the flag `switch` off, the field has no use.
    """
    options = {name: x._replace(switch=switch) for name, x in options.items()}
    return dataclasses.field(default=default, metadata={"check": check, "options": options, "switch": switch})


def declared(kind: Any) -> dict[str, Option]:
    """A model's options, from its fields. A subclass that gives a field another default keeps that field's options."""
    fields = [
        x for base in reversed(kind.__mro__) for x in vars(base).get("__dataclass_fields__", {}).values()
    ]
    found = {
        name or field.name: option._replace(path=f"{field.name}.{option.path}".rstrip("."))
        for field in fields
        for name, option in field.metadata.get("options", {}).items()
    }
    return {
        name: found[name] for name in (*SIGNAL, *BACKGROUND) if name in found
    } | found  # the most used first


# Options that mean the same in several models.
SIGNAL = {"signal_photons": Option("mean", "prior mean of the photons in a return", learned=True)}
BACKGROUND = {
    "background_photons": Option("mean", "prior mean of the whole window's background", learned=True)
}
LABELS = {
    "coupling": Option("coupling", "how strongly neighbours agree on their label", learned=True),
    "neighbours": Option("neighbours", "4 or 8, for labels"),
}
DEPTH_SMOOTHNESS = Option("smoothness", "response widths over the mean step to a neighbour", learned=True)
SAMPLING = {
    "chains": Option("chains", "chains, from starts far apart"),
    "warmup": Option("warmup", "sweeps in which hyperparameters are learned"),
    "draws": Option("draws", "sweeps of each chain that count"),
    "field_megabytes": Option("field_megabytes", "memory for draws of whole images"),
    "target_ess": Option(
        "target_ess", "run on to this effective sample size, for at most 16 times the draws"
    ),
}
DRAWS_HELP = "draws of whole images for ArviZ; each takes 13 bytes a pixel"
AMBIENT_HELP = "false takes the scan to have no background light"
