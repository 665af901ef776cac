"""Turns chains and MMLE paths into ArviZ's groups, and into words that say what to do."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lidar_ppl.inference.mcmc.chains import Chains
from lidar_ppl.inference.mcmc.sampler import Record
from lidar_ppl.inference.mmle import Learned, cautions
from lidar_ppl.results import convergence
from lidar_ppl.results.maps import MAPS, PIXEL
from lidar_ppl.results.posterior import Group, Posterior

STARTED = "Started"  # the label of the line that shows `init` to have been taken
_DRAWS = ("chain", "draw")
DETAILS = "MMLE", "Accepted"  # the lines that are for a modeller, and not for an experimenter
_RATE = "_acceptance_rate"
# The map of probabilities through which alone a prior's hyperparameters act.
_ACTS_ON = {"labels": ("label_probability", "presence"), "anomalies": ("anomaly",)}
_DECIDED = 0.002  # the mean probability of the other decision, below which no prior on it matters


def from_chains(
    posterior: Posterior,
    chains: Chains,
    names: Mapping[str, str],
    chance: str | None = "presence",
    of: str = "a surface",
    listed: str | None = None,
) -> Posterior:
    """Add the draws and their diagnostics.

    Args:
        names: The option for each hyperparameter's path.
        chance, of: The map of probabilities on which the chains are compared, and its subject in words.
        listed: The axis of a hyperparameter that is a list.
    """
    groups: dict[str, Group] = {
        "posterior": _scalar_group(chains.scalars),
        "sample_stats": _scalar_group(chains.statistics),
    }
    if chains.field_draws.size and chains.fields:
        groups["posterior_fields"] = _field_group(chains.fields, chains.field_draws, posterior.described)
    lines, warnings = convergence.verdict(chains, chains.maps[chance] if chance else None, of)
    if accepted := _acceptance(chains.statistics):
        lines.append(("Accepted", accepted))
    if chains.given:
        lines.append((STARTED, f"from the values that init gave for {', '.join(chains.given)}"))
    posterior = posterior._replace(
        maps={**posterior.maps, **({"rhat": convergence.worst_rhat(chains)} if chains.rhat else {})},
        groups={**posterior.groups, **groups},
        diagnostics=(*posterior.diagnostics, *lines),
        warnings=(*posterior.warnings, *warnings),
    )
    return from_mmle(posterior, chains.learned, names, "raise warmup", listed)


def from_draws(posterior: Posterior, draws: Record) -> Posterior:
    """Add independent draws, which need no diagnostics."""
    groups = {
        "posterior": _scalar_group(draws.scalars),
        "posterior_fields": _field_group(draws.fields, np.arange(draws.fields["presence"].shape[1])),
    }
    return posterior._replace(groups={**posterior.groups, **groups})


def _scalar_group(scalars: Mapping[str, Any]) -> Group:
    return {name: ((*_DRAWS, *_numbered(name, values.ndim - 2)), values) for name, values in scalars.items()}


def _field_group(
    fields: Mapping[str, Any], draws: np.ndarray, described: Mapping[str, tuple[str, ...]] = {}
) -> Group:
    facts = {**MAPS, **described}
    axes = {
        name: (*PIXEL, *facts[name][2:]) if name in facts else _numbered(name, x.ndim - 2)
        for name, x in fields.items()
    }
    return {**{name: ((*_DRAWS, *axes[name]), x) for name, x in fields.items()}, "draw": (("draw",), draws)}


def _numbered(name: str, axes: int) -> list[str]:
    """As ArviZ names them."""
    return [f"{name.replace('/', '.')}_dim_{index}" for index in range(axes)]


def from_mmle(
    posterior: Posterior,
    learned: Learned,
    names: Mapping[str, str],
    remedy: str,
    listed: str | None = None,
) -> Posterior:
    """Add the hyperparameters' paths, and whether they settled. `remedy` says how to give them more time."""
    _, paths, outcomes = learned
    if not outcomes:
        return posterior
    # A field that was swapped in may have hyperparameters for which the model declares no option.
    undeclared = {path: outcome.value for path, outcome in outcomes.items() if path not in names}
    names = {path: path for path in undeclared} | dict(names)
    posterior = posterior._replace(settings={**posterior.settings, **undeclared})
    line = "; ".join(f"{names[path]} {outcome.in_words()}" for path, outcome in outcomes.items())
    judged = {
        names[path]: x._replace(harmless=x.harmless or _is_decided(posterior.maps, path.partition(".")[0]))
        for path, x in outcomes.items()
    }
    warnings = cautions(judged, remedy)
    posterior = with_paths(posterior, {names[path]: x for path, x in paths.items()}, listed)
    return posterior._replace(
        diagnostics=(*posterior.diagnostics, ("MMLE", line)),
        warnings=(*posterior.warnings, *warnings),
    )


def _is_decided(maps: Mapping[str, np.ndarray], prior: str) -> bool:
    """Whether the photons leave this prior nothing to decide."""
    chance = next((maps[name] for name in _ACTS_ON.get(prior, ()) if name in maps), None)
    return chance is not None and bool(np.minimum(chance, 1 - chance).mean() < _DECIDED)


def with_paths(posterior: Posterior, paths: Mapping[str, np.ndarray], listed: str | None = None) -> Posterior:
    """Add the group `mmle`, from each learned option's values at every step."""
    group = {
        name.replace("/", "."): (
            ("step", *([listed] * (x.ndim - 1) if listed else _numbered(name, x.ndim - 1))),
            x,
        )
        for name, x in paths.items()
    }
    return posterior._replace(groups={**posterior.groups, "mmle": group}) if group else posterior


def _acceptance(statistics: Mapping[str, np.ndarray]) -> str:
    """A sweep in which no pixel tried a move has NaN for it."""
    rates = {
        name.removesuffix(_RATE): x[np.isfinite(x)] for name, x in statistics.items() if name.endswith(_RATE)
    }
    return ", ".join(
        f"{name} {x.mean():.1%}" if x.size else f"{name} never tried" for name, x in rates.items()
    )
