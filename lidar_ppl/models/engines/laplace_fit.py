"""Fits a user's program by the Laplace engine, and turns its solution into the usual result."""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.inference import mmle
from lidar_ppl.inference.laplace import solution as steps
from lidar_ppl.inference.laplace.pixel_terms import BATCH, Point, expected_counts, shared_values, site_values
from lidar_ppl.inference.laplace.roles import DEPTH
from lidar_ppl.inference.laplace.solution import Solution
from lidar_ppl.inference.laplace.tiles import Tile, Tiling, response_width
from lidar_ppl.inference.mcmc.chains import Chains
from lidar_ppl.inference.mcmc.general.sampler import MOST_DRAWN
from lidar_ppl.inference.mcmc.general.statement import Values
from lidar_ppl.inference.run import Run
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import site_summary
from lidar_ppl.models.engines import general_fit, laplace_accuracy
from lidar_ppl.models.engines.protocol import Fitted
from lidar_ppl.results import example
from lidar_ppl.results.diagnostics import from_chains

if TYPE_CHECKING:
    from lidar_ppl.models.request import FitRequest


def solve(request: "FitRequest", scan: Scan, run: Run) -> Fitted:
    assert request.sampling
    if run.init:
        raise InputError(
            'the Laplace engine finds its own start, and has no use for init; drop it, or give engine="general"'
        )
    statement, plan = general_fit.state(request, run.piled_up or scan), request.sampling
    site_summary.check_names(statement)
    tiling, place = Tiling.of(statement), example.bright_pixel(scan.exposure() > 0, scan.pixel_photons())
    solution = steps.solve(tiling, plan, run._replace(checkpoint=None))
    chains, unsettled = _with_learned(_with_sites(tiling, solution, place), tiling, solution)
    names = {path: path.removesuffix(".value") for path in chains.learned.outcomes}
    learned = {names[path]: outcome.value for path, outcome in chains.learned.outcomes.items()}
    follows_dwell = general_fit.responds_to_dwell(statement)
    cautions = general_fit.program_cautions(statement, follows_dwell, _counts_own_bins(tiling, chains))
    posterior, chains = general_fit.conclude_program(statement, chains, follows_dwell, run.piled_up and scan)
    accuracy = laplace_accuracy.assess(solution.draws.accuracy, tiling.roles, scan.exposure() > 0)
    posterior = posterior._replace(
        maps={**posterior.maps, **accuracy.maps},
        settings=request.settings() | learned,
        warnings=(*accuracy.warnings, *unsettled, *cautions),
        diagnostics=(("Engine", _in_words(tiling, solution)), ("Accuracy", accuracy.line)),
        notes=_notes(solution),
    )
    posterior = from_chains(posterior, chains.within(plan.field_megabytes), names, None, "")
    return Fitted(posterior, site_summary.shown(chains, statement.scan, place))


def check_tileable(request: "FitRequest", part: Scan) -> dict[str, str]:
    """Return the program's fingerprint on this part of a scan, unless it cannot be cut into tiles."""
    refusal = (
        f"the program {request.name} reads a pixel's place, or other pixels, so it cannot be cut into tiles; "
        "fit it with lp.fit"
    )
    try:
        statement = general_fit.state(request, part)
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(f"{refusal}. On {part.rows} x {part.cols} pixels it fails: {error}") from error
    if Tiling.of(statement, always_cut=True).reads_place or steps.has_field_of_place(statement):
        raise InputError(refusal)
    return statement.fingerprint()


def _with_sites(tiling: Tiling, solution: Solution, place: example.Place) -> Chains:
    """Return the chains with the draws and the moments of the program's own sites, as the general engine has them."""
    chains, points, _ = solution.draws
    layouts, shape = tiling.statement.layouts, (len(chains.positions), len(chains.field_draws))
    parts = tiling.map(partial(_images, tiling, solution.path[-1]), points)
    maps, fields = {}, {}
    for name, (_, _, draws) in list(parts[0].items()):
        for index, moment in enumerate(("mean", "variance")):
            maps[f"{moment}/{name}"] = tiling.joined(x[name][index] for x in parts)[None]
        if draws is not None:
            image = tiling.joined((x.pop(name)[2] for x in parts), 1)
            fields[name] = image.reshape(*shape, *image.shape[1:])
    scalars = _shared_sites(tiling, solution, shape)
    scalars |= {
        f"mean_{name}": x.mean(tuple(range(2, x.ndim)), float)
        for name, x in fields.items()
        if f"mean_{name}" not in layouts
    }
    if all(np.ndim(fields.get(name, 0)) == 4 for name in ("presence", "signal")):
        there = fields["presence"] > 0
        maps |= {"given/share": there.mean(1), "given/signal": (there * fields["signal"]).mean(1)}
    if (expected := _expected(tiling, solution, place)) is not None:
        maps["example/expected"] = expected * (tiling.statement.scan.relative_background() > 0)
    statistics = {name: x[:, chains.field_draws] for name, x in chains.statistics.items()}
    return chains._replace(
        scalars=scalars, statistics=statistics, maps=maps, fields=fields, field_draws=np.arange(shape[1])
    )


def _images(tiling: Tiling, shared: Values, tile: Tile, points: Point) -> dict[str, tuple[Any, Any, Any]]:
    """Return the mean, the variance and any draws of each site that has pixels, with one axis of pixels."""
    statement, number = tiling.statement, len(points.depth)
    centres, sums, squares, draws = ({} for _ in range(4))  # type: ignore[var-annotated]
    for first in range(0, number, BATCH):
        batch = jax.tree.map(
            lambda x, first=first: x[np.r_[first : first + BATCH].clip(0, number - 1)], points
        )
        for name, values in jax.device_get(site_values(tile.terms, shared, batch)).items():
            if statement.layouts[name].axis is None:
                continue
            values = values[: number - first].reshape(-1, tile.own.size, *values.shape[3:])
            offsets = values - centres.setdefault(name, values[0].astype(float))
            sums[name], squares[name] = (
                sums.get(name, 0) + offsets.sum(0),
                squares.get(name, 0) + (offsets**2).sum(0),
            )
            if name in statement.latent or values[0, 0].size <= MOST_DRAWN:
                draws.setdefault(name, []).append(values)
    return {
        name: (
            centre + sums[name] / number,
            (squares[name] / number - (sums[name] / number) ** 2).clip(0),
            np.concatenate(draws[name]) if name in draws else None,
        )
        for name, centre in centres.items()
    }


def _shared_sites(tiling: Tiling, solution: Solution, shape: tuple[int, int]) -> dict[str, np.ndarray]:
    """Return the draws of the sites that have no pixels."""
    statement, tile, points = tiling.statement, tiling.tiles[0], solution.draws.points[0]
    sites = tiling.at_prior_means(tile, 0).sites
    names = tuple(
        name
        for name, x in sites.items()
        if statement.layouts[name].axis is None and (name in statement.latent or x.size <= MOST_DRAWN)
    )
    if not names:
        return {}

    def at_draw(draw: int) -> Values:
        drawn, point = jax.tree.map(lambda x: x[draw], (solution.shared_draws, points))
        return shared_values(tile.terms, names, drawn or solution.path[-1], point)

    found = [at_draw(draw) for draw in range(len(points.depth))]
    return {name: np.reshape([x[name] for x in found], (*shape, *sites[name].shape)) for name in names}


def _expected(tiling: Tiling, solution: Solution, place: example.Place) -> np.ndarray | None:
    """Return the mean counts of the example's pixel, at a few draws."""
    for tile, points in zip(tiling.tiles, solution.draws.points, strict=True):
        if all(x.start <= index < x.stop for x, index in zip(tile.place, place, strict=True)):
            pixel = np.ravel_multi_index(np.subtract(place, [x.start for x in tile.place]), tile.own.shape)
            chosen = np.linspace(0, len(points.depth) - 1, 4 * BATCH).astype(int)
            found = expected_counts(
                tile.terms, solution.path[-1], jax.tree.map(lambda x, own=chosen: x[own], points), pixel
            )
            return None if found is None else np.asarray(found)
    return None


def _with_learned(chains: Chains, tiling: Tiling, solution: Solution) -> tuple[Chains, list[str]]:
    """Add the params and the shared sites to what the chains learned. Also return any warnings about them."""
    if not tiling.start:
        return chains, []
    searches, tile = tiling.statement.searches, tiling.tiles[0]
    point, names = jax.tree.map(lambda x: x[0], solution.draws.points[0]), tuple(tiling.roles.shared_sites)
    path = [
        {name: mmle.Search.of(searches[name]).constrain(x[name]) for name in tiling.roles.params}
        | shared_values(tile.terms, names, x, point)
        for x in solution.path
    ]
    # All paths share one axis, on which each round takes several of the chains' steps.
    steps = max(map(len, chains.learned.paths.values()), default=len(path))
    rounds = np.linspace(0, len(path) - 1, steps).round().astype(int)
    paths = {name: np.array([x[name] for x in path])[rounds] for name in path[0]}
    status = "settled" if solution.has_settled else "moving"
    outcomes = {name: mmle.Outcome(x[-1].tolist(), status, "") for name, x in paths.items()}
    learned = chains.learned._replace(
        paths=chains.learned.paths | paths,
        outcomes=chains.learned.outcomes | {name: x._replace(harmless=True) for name, x in outcomes.items()},
    )
    return chains._replace(learned=learned), mmle.cautions(outcomes, "start it from there")


def _counts_own_bins(tiling: Tiling, chains: Chains) -> bool:
    """Return whether the photons lie at depth_bin itself, rather than at its place in the scan."""
    scan, depth = tiling.statement.scan, chains.maps[f"mean/{DEPTH}"][0]
    brightest = scan.from_input_bins(tiling.joined(x.brightest for x in tiling.tiles))
    width = response_width(scan) / scan.stride
    own, stated = (np.sum(abs(x - brightest) < width) for x in (depth, scan.from_input_bins(depth)))
    return bool(own > 1.5 * stated + 0.1 * depth.size)


def _in_words(tiling: Tiling, solution: Solution) -> str:
    roles, number = tiling.roles, len(tiling.tiles)
    groups = {
        f"on {solution.cells[0][0].number} cells": [DEPTH],
        "by Laplace's method": list(roles.continuous),
        "summed": list(roles.discrete),
        "shared between pixels": sorted(tiling.statement.fields),
        "at the marginal likelihood's maximum": list(roles.shared_sites),
    }
    parts = [f"{', '.join(names)} {how}" for how, names in groups.items() if names]
    whole = (
        ["on the whole image at once, since the program reads a pixel's place"] if tiling.reads_place else []
    )
    return "laplace: " + "; ".join([*parts, *whole, *([f"in {number} tiles"] if number > 1 else [])])


def _notes(solution: Solution) -> tuple[str, ...]:
    if not solution.is_cut:
        return ()
    every = [x for own in solution.cells for x in own]
    low, high = min(x.low.min() for x in every), max(x.high.max() for x in every)
    return (
        f"the prior of {DEPTH} reaches far beyond the scan's window, and is cut to the bins {low:.0f} to {high:.0f}",
    )
