"""How one fit is carried out, apart from the model."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import PRNGKeyArray

from lidar_ppl.inference.mcmc.checkpoint import Checkpoint
from lidar_ppl.inference.mcmc.given_start import Init
from lidar_ppl.measurement.scan import Scan


class Run(NamedTuple):
    """
    Attributes:
        shared: The options that were not given, but learned from another part of the same recording.
        meanwhile: Work of the caller's, which a solver may do while it waits for the compiler.
        init: Where the chains start, if not where their sampler would.
        piled_up: The scan as its detector recorded it, if the engine is given its Poisson equivalent.
    """

    key: PRNGKeyArray
    progress: bool = False
    checkpoint: Checkpoint | None = None
    shared: frozenset[str] = frozenset()
    init: Init | None = None
    meanwhile: Callable[[], object] = lambda: None
    piled_up: Scan | None = None
