"""A training run, which saves as it goes and resumes where it stopped."""

import json
import os
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl._util.files import Permission, whole_files
from lidar_ppl._util.progress import progress_bar
from lidar_ppl.inference.lattice.trained import network
from lidar_ppl.inference.lattice.trained.weights import (
    SHAPES,
    SHIPPED,
    read_arrays,
    read_weights,
    write_arrays,
)
from lidar_ppl.inference.mcmc.checkpoint import digest
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.training.descent import Descent, Progress
from lidar_ppl.training.examples import Example, random_example

Simulator = Callable[[int], tuple[Scan, Mapping[str, Any]]]

_STEPS_ANEW, _STEPS_FURTHER = 36_000, 300
_RATE_ANEW, _RATE_FURTHER = 2.5e-3, 8e-4  # These are the greatest learning rates.
_SAVE_SECONDS = 60.0


def train(
    path: str | os.PathLike[str],
    scenes: Simulator | None = None,
    *,
    start: str | os.PathLike[str] | None = None,
    steps: int | None = None,
    seed: int = 0,
    progress: bool = True,
    overwrite: bool = False,
) -> Path:
    """Train the network that steers `surface` and `layers`, and return the file that `fit` takes as `network`.

    With only a path, it trains from a random start on our own scenes, which takes over an hour on one core. The file is
    saved every minute, and the same call resumes a run that was interrupted.

    Args:
        path: The .npz file to write.
        scenes: A function of a seed that returns a scan, and its true maps `presence`, `depth_bin`, `signal` and
            `background`, as `lp.scenes.random_scene` does. By default, the scenes are our own random ones.
        start: "shipped", "random", or a file of weights. It is "shipped" if `scenes` is given, and else "random".
        steps: The number of scenes to train on, one in each step. It is 36,000 from a random start, and else 300.
        seed: It decides the scenes, and a random start.
        progress: Show a bar on stderr.
        overwrite: Allow replacing a file that another program wrote, or the weights of another training.
    """
    path, seed = Path(path).expanduser(), checks.whole(0)("the seed", seed)
    if path.suffix.lower() != ".npz":
        raise InputError(
            f"the weights are written as a .npz file, but the path is {path}; give one that ends so"
        )
    if scenes is not None and not callable(scenes):
        raise InputError("scenes must be a function of a seed, which returns a scan and its true maps")
    start = start or ("shipped" if scenes else "random")
    anew, source = start == "random", SHIPPED if start == "shipped" else Path(start).expanduser()
    steps = checks.whole(1)("steps", (_STEPS_ANEW if anew else _STEPS_FURTHER) if steps is None else steps)
    weights = network.initial_weights(jax.random.key(seed), SHAPES) if anew else read_weights(source)
    permission = Permission(overwrite).reading([SHIPPED] if anew else [SHIPPED, source])
    permission.check(path.parent, path.name)

    example = partial(_own_example, scenes, seed) if scenes else partial(random_example, seed)
    recipe = json.dumps({"steps": steps, "start": digest(weights), "scenes": digest(example(0))})
    descent = Descent(steps, _RATE_ANEW if anew else _RATE_FURTHER)
    state, saved = descent.start(weights), time.monotonic()
    if path.exists() and not overwrite:
        state = _resumed(path, recipe, state)
    with progress_bar("Training", steps, progress) as advance:
        advance(state.step)
        for state, _ in descent.run(state, example):  # noqa: B020
            advance(1)
            if state.step == steps or time.monotonic() - saved > _SAVE_SECONDS:
                with whole_files(path.parent, path.name, permission=permission) as (temporary,):
                    write_arrays(temporary, _stored(state, recipe, state.step == steps))
                saved = time.monotonic()
    return path


def _own_example(scenes: Simulator, seed: int, step: int) -> Example:
    """The seeds are kept apart from the small ones on which a user is likely to test."""
    made = scenes(int(np.random.default_rng([seed, step]).integers(2**30, 2**31)))
    if not (isinstance(made, tuple) and len(made) == 2 and isinstance(made[1], Mapping)):
        raise InputError("scenes must return a scan and a dictionary of its true maps, as random_scene does")
    return Example.of(*made)


def _stored(state: Progress, recipe: str, finished: bool) -> dict[str, np.ndarray]:
    leaves = [] if finished else jax.tree.leaves(state.optimiser)
    arrays = {**state.weights, "step": state.step, "recipe": recipe}
    return {
        name: np.asarray(x)
        for name, x in (arrays | {f"optimiser_{i}": x for i, x in enumerate(leaves)}).items()
    }


def _resumed(path: Path, recipe: str, first: Progress) -> Progress:
    arrays = read_arrays(path)
    if str(arrays.get("recipe")) != recipe:
        raise InputError(
            f"{path} holds the weights of another training; choose another path, or replace it with --overwrite "
            "(overwrite=True in Python)"
        )
    leaves, structure = jax.tree.flatten(first.optimiser)
    optimiser = jax.tree.unflatten(structure, [arrays.get(f"optimiser_{i}", x) for i, x in enumerate(leaves)])
    return Progress(int(arrays["step"]), {name: arrays[name] for name in SHAPES}, optimiser)
