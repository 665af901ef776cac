"""Fits any model from its program, by the general engine."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.evidence.photon_means import detectable_signal, rough_background
from lidar_ppl.inference.laplace.roles import Roles
from lidar_ppl.inference.mcmc.chains import Chains, run_chains
from lidar_ppl.inference.mcmc.general.sampler import GeneralSampler
from lidar_ppl.inference.mcmc.general.statement import Sites, Statement, Values
from lidar_ppl.inference.mcmc.sampler import Record
from lidar_ppl.inference.program.earlier_counts import reads_counts
from lidar_ppl.inference.program.forward import params_of
from lidar_ppl.inference.program.trace import COUNTS
from lidar_ppl.inference.run import Run
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import site_summary
from lidar_ppl.models.base import Model
from lidar_ppl.models.engines.gibbs import SUMMARY_DRAWS
from lidar_ppl.models.engines.protocol import Fitted
from lidar_ppl.models.samplers import FAINTEST, TOO_FAINT
from lidar_ppl.priors import Range
from lidar_ppl.results import example
from lidar_ppl.results.diagnostics import from_chains
from lidar_ppl.results.maps import scaled_photons
from lidar_ppl.results.posterior import Posterior

if TYPE_CHECKING:
    from lidar_ppl.models.request import FitRequest

_COARSEST = 0.05  # bins, between two depths that float32 can tell apart


def state(request: "FitRequest", scan: Scan) -> Statement:
    """Return its program on this scan, with what is unset to be learned.

    Piled-up counts go to `Counts`, and to a likelihood that reads earlier counts, since that states a detector of its
    own. Any other program gets their Poisson equivalent.
    """
    statement = _state(request, scan.without_pile_up())
    if not scan.detector:
        return statement
    if statement.sparse:
        return _state(request, scan)
    if reads_counts(statement.counts_site_on(), statement.scan):
        return _state(request, scan.replace(detector=None))
    return statement


def _state(request: "FitRequest", scan: Scan) -> Statement:
    model = request.model.with_options(**request.model.left_out_options())
    outer = _ranges(model, scan)

    def program(values: Values, scan: Scan) -> None:
        model.with_options(**{name: values[name] for name in outer}).program(scan)

    return Statement(
        program, scan, outer, dict(request.fixed), tuple(request.settings().keys() - request.fixed.keys())
    )


def solve(request: "FitRequest", scan: Scan, run: Run) -> Fitted:
    """Fit the request's model, which has been prepared."""
    assert request.sampling
    statement, family, plan = state(request, run.piled_up or scan), request.family, request.sampling
    place = example.bright_pixel(scan.exposure() > 0, scan.pixel_photons())
    if not family:
        site_summary.check_names(statement)

    def record(sites: Sites) -> Record:
        if family:
            return family.summary.record(request.model, params_of(sites), scan)
        return site_summary.record(sites, statement, place)

    for_start, for_chains = jax.random.split(run.key)
    sampler = GeneralSampler.of(for_start, statement, plan.chains, record, own_draws=bool(family))
    run = run._replace(
        key=for_chains, checkpoint=run.checkpoint and run.checkpoint.also(program=statement.fingerprint())
    )
    chains = site_summary.with_moments(run_chains(sampler, plan, run, SUMMARY_DRAWS))
    names = {path: path.removesuffix(".value") for path in chains.learned.outcomes}
    learned = {names[path]: outcome.value for path, outcome in chains.learned.outcomes.items()}
    if broken := [name for name, value in learned.items() if not np.isfinite(value).all()]:
        raise InputError(
            f"the log-density has no finite gradient in {broken[0]!r}, so it cannot be learned; set it, or keep "
            "NaN out of both branches of any jnp.where"
        )
    follows_dwell = bool(family) or responds_to_dwell(statement)
    warnings = _cautions(sampler, chains, follows_dwell)
    if family:
        model = request.with_options(**learned).model
        model = model.replace(sampling=plan) if hasattr(model, "sampling") else model
        posterior, chains = family.summary.conclude(model, chains, scan)
        shown, compared = family.summary.example(posterior, scan), family.summary.compared
    else:
        posterior, chains = conclude_program(statement, chains, follows_dwell, run.piled_up and scan)
        shown, compared = site_summary.shown(chains, statement.scan, place), (None, "")  # type: ignore[assignment]
    posterior = posterior._replace(
        settings=request.settings() | learned,
        warnings=(*posterior.warnings, *warnings),
        diagnostics=(("Engine", _in_words(sampler)), *posterior.diagnostics),
        notes=_faster_engine(sampler) if request.is_left_open else (),
    )
    return Fitted(from_chains(posterior, chains.within(plan.field_megabytes), names, *compared), shown)


def conclude_program(
    statement: Statement, chains: Chains, follows_dwell: bool, equivalent: Scan | None
) -> tuple[Posterior, Chains]:
    """Return the maps of a user's program. Under pile-up, their photons refer to its Poisson `equivalent`."""
    posterior, chains = site_summary.conclude(statement, chains, follows_dwell)
    if equivalent is None:
        return posterior, chains
    share = equivalent.exposure() / statement.scan.exposure().clip(1e-300)
    return posterior._replace(maps=scaled_photons(posterior.maps, share, posterior.described)), chains


def responds_to_dwell(statement: Statement, always: bool = False) -> bool:
    """Whether the counts' distribution follows `scan.exposure()`. At unit dwell it does not matter, unless `always`."""
    scan = statement.scan
    if not always and np.all(scan.exposure() == 1):
        return True
    longer = scan.replace(dwell=2 * scan.exposure())  # A shorter one might have fewer pulses than photons.
    if scan.detector:  # The same pulses then leave the program's own use of the dwell as the only change.
        longer = longer.replace(detector=scan.detector._replace(pulses=scan.detector.pulses / 2))  # type: ignore[arg-type]
    return not np.array_equal(statement.on(longer).probed[COUNTS], statement.probed[COUNTS])


def _ranges(model: Model, scan: Scan) -> dict[str, Range]:
    """Of the options, and the hyperparameters of the fields, that are unset."""
    found, names, unset = {}, model.option_names(), model.unset_options()
    for path in model.field_hyperparameters():
        label, name = path.split(".")
        limits = getattr(model, label).unset_ranges().get(name)
        if limits and (path not in names or names[path] in unset) and _is_read(model, label):
            found[names.get(path, path)] = limits
    if rest := [name for name in unset if name not in found]:  # the means of gamma priors
        stray = rough_background(scan)
        detectable = detectable_signal(scan, stray)
        level = scan.photons / max(scan.bands * scan.exposure().sum(), 1e-9)
        signal = Range(FAINTEST * detectable, max(level - stray, detectable), 1e12, when_low=TOO_FAINT)
        background = Range(min(stray, 0.1), stray, 1e12, when_low="")
        found |= {name: background if name == "background_photons" else signal for name in rest}
    return found


def _is_read(model: Model, label: str) -> bool:
    """Whether the model's field of this name is switched on."""
    switch = next(x for x in dataclasses.fields(model) if x.name == label).metadata.get("switch")
    return switch is None or getattr(model, switch)


def program_cautions(
    statement: Statement, follows_dwell: bool, counts_own_bins: bool, has_depth: bool = True
) -> list[str]:
    """Return the warnings about what a program states, which hold on any engine."""
    scan = statement.scan
    step = np.spacing(np.float32(scan.to_input_bins(float(scan.bins)))) / scan.stride
    cautions = {
        "depth_bin seems to count this scan's own bins, but it must count the input's, before any gate or "
        "rebinning; place the return at scan.from_input_bins(depth_bin)": counts_own_bins,
        "the program does not use scan.exposure(), but pixels differ in dwell; multiply its rate by "
        "that": not follows_dwell and len(np.unique(scan.exposure()[scan.exposure() > 0])) > 1,
        "some bins are excluded, but the distribution of counts takes a histogram as one event; leave them out in the "
        "program, or use a gate": scan.recorded is not None
        and not statement.by_bin
        and not statement.knows_bins,
        f"depths this far from bin 0 step by {step:.2g} bins in float32; count the bins from the window's start, "
        "with scan.replace(start=0)": step > _COARSEST and has_depth,
    }
    return [text for text, holds in cautions.items() if holds]


def _cautions(sampler: GeneralSampler, chains: Chains, follows_dwell: bool) -> list[str]:
    statement, scan = sampler.statement, sampler.statement.scan
    images = [name for name in sampler.by_nuts if statement.layouts[name].axis is not None]
    diverged = np.mean(chains.statistics.get("diverging", 0))
    cautions = {
        "depth_bin reaches other pixels' terms, so NUTS moves it, which stays near the peak where it starts; a pixel "
        "with several peaks may be surer than it should": "depth_bin" in images,
        f"NUTS diverged in {diverged:.0%} of its steps on {', '.join(sampler.by_nuts)}; check that the density has a "
        "finite gradient, or reparametrise those sites": diverged > 0.2,
    }
    is_shifted = "mean/depth_bin" in chains.maps and (scan.start, scan.stride) != (0, 1)
    own_bins = is_shifted and _counts_own_bins(sampler, chains)
    return [
        *program_cautions(statement, follows_dwell, own_bins, any(sampler.guide)),
        *(text for text, holds in cautions.items() if holds),
    ]


def _faster_engine(sampler: GeneralSampler) -> tuple[str, ...]:
    """Return the note that names the Laplace engine, if that can take the program."""
    statement = sampler.statement
    try:
        Roles.of(statement)
    except InputError:
        return ()
    if any(statement.layouts[name].axis is not None for name in statement.latent.keys() - sampler.local):
        return ()
    return (
        'the general engine fitted this program; engine="laplace" takes it too, and is far faster on a large image',
    )


def _counts_own_bins(sampler: GeneralSampler, chains: Chains) -> bool:
    """Whether the photons lie at depth_bin itself, rather than at its place in the scan."""
    statement, depth = sampler.statement, chains.maps["mean/depth_bin"][0]
    if "depth_bin" not in statement.latent or not any(sampler.guide):
        return False
    guide = sampler.guide.for_layout(statement.layouts["depth_bin"])
    depth = depth.reshape(*guide.total.shape, -1)[..., 0].astype(np.float32)
    places: Any = depth, statement.scan.from_input_bins(depth)
    own, stated = (float(x.sum()) for x in guide.sum(lambda *heights: heights, places))
    return own > 1.5 * stated


def _in_words(sampler: GeneralSampler) -> str:
    latent = sampler.statement.latent
    groups = {
        "pixel by pixel": [name for name in latent if name in sampler.local],
        "by NUTS": sampler.by_nuts,
        "one by one": [name for name in latent if name in sampler.statement.discrete - sampler.local],
    }
    return "general: " + "; ".join(f"{', '.join(names)} {how}" for how, names in groups.items() if names)
