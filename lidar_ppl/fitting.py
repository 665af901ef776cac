"""From a scan and a model to a result."""

import json
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from operator import attrgetter, length_hint
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from lidar_ppl._compute.compiled_code import bound_compiled_code
from lidar_ppl._util import checks, defaults
from lidar_ppl._util.errors import FitWarning, InputError, unknown
from lidar_ppl._util.files import check_writable
from lidar_ppl._util.progress import progress_bar
from lidar_ppl.inference.lattice.trained.weights import read_weights
from lidar_ppl.inference.mcmc.checkpoint import Checkpoint, digest
from lidar_ppl.inference.mcmc.given_start import Init
from lidar_ppl.inference.mmle import fingerprint
from lidar_ppl.inference.run import Run
from lidar_ppl.measurement.calibration.preparing import as_recorded, prepared, with_detector_learned
from lidar_ppl.measurement.flat_background import within_recorded
from lidar_ppl.measurement.frames import Frames
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import BY_NAME, Layers, Model, Surface
from lidar_ppl.models.catalogue import entry_for
from lidar_ppl.models.choice import CHOICE, AutoRequest, finished
from lidar_ppl.models.engines.gibbs import GibbsEngine
from lidar_ppl.models.engines.protocol import Fitted
from lidar_ppl.models.guidance import coloured
from lidar_ppl.models.request import FitRequest, Program
from lidar_ppl.models.stray_light import with_one_background_shape
from lidar_ppl.models.video.filtering import check_for_frames
from lidar_ppl.priors import Gamma
from lidar_ppl.priors.numpyro_prior import NumPyroPrior
from lidar_ppl.priors.window_field import WindowField
from lidar_ppl.results.arviz_adapter import to_arviz, to_tree
from lidar_ppl.results.diagnostics import STARTED
from lidar_ppl.results.frames import Stacker
from lidar_ppl.results.migrations import checkpoint_arrays
from lidar_ppl.results.starting_values import init_from
from lidar_ppl.results.tree import build
from lidar_ppl.results.unmeasured import without_guesses
from lidar_ppl.streaming.recording import fit_sequence


def fit(
    scan: Scan | Iterable[Scan],
    model: str | Model | Callable[[Scan], Any] = defaults.MODEL,
    *,
    seed: int = 0,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    engine: str = "auto",
    init: Any = None,
    **options: Any,
) -> Any:
    """Fit a model to a scan.

    Args:
        scan: From `read`, or `Scan.from_counts`. For `video`, also a list of scans or what `read_frames` gives, and
            then every map has a leading axis `frame`. If a frame is refused, the error's `result` has those before it.
        model: A name from `lidar-ppl models`, an object from `lidar_ppl.models`, or a NumPyro program: a function of
            the scan that observes a site named `counts`. "auto" fits `terrain` to a profile. To an image it fits
            `surface`, and goes on to `layers` if the photons show further surfaces. `result.attrs["model"]` says which
            it took, and docs/trust.md how.
        seed: The same seed gives the same result.
        progress: Show a bar on stderr during long work.
        checkpoint: A file in which a sampled model keeps its state, and from which it resumes.
        engine: "auto" takes the model's tuned solver if that can honour all that the model states, and else,
            with a note, its tuned sampler or the general engine. "general" always takes the last, which is slower
            and reads only the program. "exact" runs a sampler of the stated model, from the solver's answer.
            "laplace" fits a program of your own far faster, by an approximation whose accuracy it reports.
        init: Where a sampled model's chains start: an earlier result on as many pixels, or a dictionary of unknowns
            as `simulate` gives them. A value is one number or a whole array, in which NaN leaves the usual start.
        options: The model's options, which `lidar-ppl models` explains and `lp.models.Surface().settings()` lists, as
            does each other model's. A hyperparameter left unset is learned. A program also takes `chains`,
            `warmup`, `draws`, `target_ess` and `field_megabytes`, and a value for any hyperparameter that
            `learned` would name.

    Returns:
        A `DataTree` on ArviZ 1.x, an `InferenceData` on 0.23. The images are in `result["maps"]`. Any reason
        to distrust them is raised as a `FitWarning`, and kept in `result.attrs["warnings"]`. Those with a
        fixed name, such as `second-surface`, are also listed in `result.attrs["findings"]`; docs/trust.md has them.
    """
    request = requested(model, {"engine": engine, **options})
    if isinstance(scan, Scan) or not is_video(request):
        tree = fit_tree(scan, request, seed, progress, Path(checkpoint) if checkpoint else None, init=init)  # type: ignore[arg-type]
    elif checkpoint or init is not None:
        raise InputError(
            f"a sequence has no use for {'checkpoint' if checkpoint else 'init'}; drop it. lp.fit_large writes frames "
            "as it goes, and lp.Stream saves its state"
        )
    else:
        tree = _fit_frames(scan, request, seed, progress)
    for warning in json.loads(tree.attrs["warnings"]):
        warnings.warn(warning, FitWarning, stacklevel=2)
    return to_arviz(tree)


def is_video(request: FitRequest) -> bool:
    return request.name == "video"


def fitted_frames(frames: Iterable[Scan], request: FitRequest, seed: int) -> Iterator[xr.DataTree]:
    """The result of each frame."""
    times = frames.times.tolist() if isinstance(frames, Frames) else None
    if length_hint(frames) == 1:
        request.model.check_one_scan()
    obstacle = None if request.on_own_solver else request.reason or "it has no general engine"
    return fit_sequence(
        frames, check_for_frames(request.model, obstacle), checks.whole(0)("the seed", seed), times
    )


def _fit_frames(frames: Iterable[Scan], request: FitRequest, seed: int, progress: bool) -> xr.DataTree:
    if isinstance(frames, np.ndarray | str | os.PathLike) or not isinstance(frames, Iterable):
        raise InputError(
            f"cannot fit a {type(frames).__name__}; give a list of scans, or what lp.read_frames returns"
        )
    stacker, length = Stacker(frames if isinstance(frames, Frames) else None), length_hint(frames)
    try:
        with progress_bar(f"Fitting {length:,} frames", length, progress and length > 0) as advance:
            for tree in fitted_frames(frames, request, seed):
                stacker.add(tree)
                advance(1)
    except InputError as error:
        error.result = to_arviz(stacker.batch()) if stacker.added else None  # type: ignore[attr-defined]
        raise
    if not stacker.added:
        raise InputError("the sequence has no frames; give at least one scan")
    return stacker.batch()


def requested(model: str | Model | FitRequest | Callable[[Scan], Any], options: dict[str, Any]) -> FitRequest:
    """As `resolve`, but the model may also be left to the fit."""
    if isinstance(model, str) and model == defaults.AUTO:
        return AutoRequest.with_given(options)
    return resolve(model, options)


def resolve(model: str | Model | FitRequest | Callable[[Scan], Any], options: dict[str, Any]) -> FitRequest:
    """Return the request to fit the model of this name, or this model or program, with these options."""
    own = {name: value for name, value in options.items() if name != "engine"}
    if isinstance(model, FitRequest):
        return model.with_options(**own)
    if isinstance(model, str):
        if model not in BY_NAME:
            raise unknown("model", str(model), BY_NAME)
        model = BY_NAME[model]()
    if not isinstance(model, Model):
        if isinstance(model, type) or not callable(model):
            raise InputError(
                f"the model is {model!r}; give a name, an object such as lp.models.FastDetection(), or a NumPyro "
                "program"
            )
        model = Program(model)
    return FitRequest.of(model, options.get("engine", "auto")).with_options(**own)


def fit_tree(
    scan: Scan,
    request: FitRequest,
    seed: int,
    progress: bool,
    checkpoint: Path | None = None,
    shared: Mapping[str, Any] = {},
    piece: int = 0,
    init: Any = None,
    meanwhile: Callable[[], object] = lambda: None,
) -> xr.DataTree:
    """A `piece` of a larger recording has its own random numbers, and takes the hyperparameters that are `shared`."""
    if not isinstance(scan, Scan):
        raise InputError(
            f"cannot fit a {type(scan).__name__}; make a scan with lp.read or lp.Scan.from_counts"
            + ', or fit frames with the model "video"' * isinstance(scan, list | tuple | Frames)
        )
    seed = checks.whole(0)("the seed", seed)
    request = request.for_scan(scan) if isinstance(request, AutoRequest) else request
    request.check(scan)
    scan.require_bin_width()
    if request.from_solver and init is None:
        init = fit_tree(scan, FitRequest.of(request.model), seed, progress, shared=shared, piece=piece)
    bound_compiled_code()
    # Most models have no use for the photons' places, which would change the shapes that they are compiled for.
    scan = scan if request.model.needs_profile else within_recorded(scan)
    profile, recorded = scan.profile, scan if request.model.needs_profile else scan.replace(profile=None)
    if request.family and not profile:  # A user's program may state a detector of its own.
        recorded = with_detector_learned(recorded)
    scan = prepared(recorded, request.settings())
    scan = scan if takes_stray_light(request) else with_one_background_shape(scan, request.name)
    if init is not None and "warmup" not in request.settings():
        raise _without_chains(request, "init")
    of_chains = _given_for_chains(request.model)
    keeper, start = None, None if init is None else _starting_values(init, request, scan)
    if checkpoint:
        check_writable(checkpoint.parent, checkpoint.name)
        request = request.as_begun(Checkpoint(checkpoint, dict).stored_identity())
        keeper = Checkpoint(
            checkpoint,
            cache(lambda: {"data": _fingerprint(scan), **identity(request, seed)}),
            checkpoint_arrays,
        )
        keeper = keeper.also(init=start and {name: digest(x) for name, x in start.values.items()})
    key = jax.random.fold_in(jax.random.key(seed), piece) if piece else jax.random.key(seed)
    run = Run(key, progress, keeper, frozenset(shared), start, meanwhile, as_recorded(scan, recorded))
    scan = scan.noting(*_notes(request, scan))

    def solved(request: FitRequest) -> Fitted:
        filled = request.with_options(**shared)
        posterior, example = filled.engine.fit(filled, scan, run)
        # Some options leave a solver nothing to sample, which shows only now.
        if start and STARTED not in dict(posterior.diagnostics):
            raise _without_chains(request, "init")
        if of_chains and "sample_stats" not in posterior.groups:
            raise _without_chains(request, of_chains[0])
        # A user's program may tie its depths in any way, and its confidence alone must tell.
        tied = not request.family or isinstance(getattr(request.model, "depths", None), WindowField)
        return Fitted(posterior._replace(maps=without_guesses(posterior.maps, scan, tied)), example)

    if isinstance(request, AutoRequest):
        request, (posterior, example) = request.fit(solved, scan)
    else:
        posterior, example = solved(request)
        posterior = finished(posterior, request, scan)
    posterior, scan, family = coloured(posterior, scan), scan.replace(profile=profile), request.family
    return build(
        posterior, example, scan, request.name, request.settings(), seed, family.kind.name if family else ""
    )


def takes_stray_light(request: FitRequest) -> bool:
    """Return whether each pixel may have its own stray light. A user's program gets it through `Counts`."""
    return not request.family or (request.on_own_solver and isinstance(request.model, Surface | Layers))


def identity(request: FitRequest, seed: int) -> dict[str, Any]:
    """All but the photons that decides a result, under the names by which an unfinished run is refused."""
    options = {name: digest(value) if np.ndim(value) else value for name, value in request.settings().items()}
    model = request.model
    paths = [
        x
        for x in model.field_hyperparameters()
        if x not in model.option_names() and not x.startswith("depths.")
    ]
    undeclared = {x: digest(value) for x in paths if (value := attrgetter(x)(model)) is not None}
    priors = {
        name: prior.shape if isinstance(prior, Gamma) else digest(prior)
        for name, prior in vars(model).items()
        if isinstance(prior, Gamma | NumPyroPrior | WindowField)
    }
    optimiser = getattr(request.sampling or getattr(model, "sampling", None), "optimiser", None)
    given = {**options, "priors": priors, "optimiser": optimiser and fingerprint(optimiser)}
    # The texture's mean is the one value of a prior that is no option. The general engine adds the program's digest.
    texture = getattr(getattr(model, "texture", None), "mean", None) if request.on_own_solver else None
    return {
        "model": request.name,
        CHOICE: (isinstance(request, AutoRequest) and request.is_open) or None,
        "seed": seed,
        "engine": None if request.on_own_solver else request.engine.name,
        "fields": undeclared or None,
        "texture": texture,
        **given,
        "network": _network_identity(getattr(model, "network", True)),
        "upsample": given.get("upsample") or None,  # None also matches an identity that lacks the entry
    }


def _network_identity(network: bool | str) -> bool | str | None:
    """A user's weights count by their values, since training may write the same file again. The default is None."""
    if isinstance(network, str):
        return digest(read_weights(Path(network)))
    return None if network else False


def _starting_values(init: Any, request: FitRequest, scan: Scan) -> Init:
    if hasattr(init, "attrs") and "format_version" in init.attrs:
        return init_from(to_tree(init), scan, bool(request.family and request.family.summary.layered))
    if not isinstance(init, Mapping):
        raise InputError(
            f"init is a {type(init).__name__}; give a result from lp.fit or lp.load, or a dictionary of values"
        )
    return Init.of_values(init, scan)


def _given_for_chains(model: Model) -> list[str]:
    """Return the options that were given for the chains of the model's own solver. A limit on memory is not one."""
    paths = {name: model.options[name].path for name in model.changed_options()}
    return [
        name for name, path in paths.items() if path.startswith("sampling.") and name != "field_megabytes"
    ]


def _without_chains(request: FitRequest, name: str) -> InputError:
    return InputError(
        f"{request.name} is solved here without chains, and so has no use for {name}; drop it, or sample the model "
        'with engine="general"'
    )


def _notes(request: FitRequest, scan: Scan) -> list[str]:
    """What the model states that is not taken as it stands."""
    notes, model, settings = [], request.model, request.settings()
    if scan.guide is not None and not isinstance(model, Program):
        if "guide_weight" not in settings:
            notes.append(
                f"{request.name} takes only its colours from the guide; surface, layers and video use its edges"
            )
        elif not request.on_own_solver and settings["guide_weight"] is None:
            notes.append(
                "a sampler does not learn guide_weight, so the guide gives only colours; set it, as to 1"
            )
    if isinstance(request.engine, GibbsEngine):
        notes.append(f"{request.reason}, so the maps come from the draws of a Gibbs sampler")
    elif request.reason:
        notes.append(
            f"{request.reason}, so the general engine fits it, which is slower than the tuned solver"
        )
    if isinstance(model, Layers) and not request.on_own_solver:
        notes.append(
            "the general engine learns no tails and leaves out no stray light, so either may show as a surface"
        )
    depths = getattr(model, "depths", None)
    if entry_for(model) and isinstance(depths, WindowField) and depths.window != WindowField.window:
        notes.append("the window of depths is the scan's, and not the one that it was given")
    return notes


def _fingerprint(scan: Scan) -> str:
    axes = scan.shape, scan.start, scan.stride
    instrument = scan.require_response().values, scan.exposure(), scan.relative_background()
    return digest((scan.histograms, axes, instrument, scan.endmembers, scan.classes))
