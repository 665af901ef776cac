"""How one fit is carried out, apart from the model."""

from typing import NamedTuple

from jaxtyping import PRNGKeyArray

from lidar_ppl.inference.mcmc.checkpoint import Checkpoint
from lidar_ppl.inference.mcmc.given_start import Init


class Run(NamedTuple):
    """`shared` names the options that were not given, but learned from another part of the same recording."""

    key: PRNGKeyArray
    progress: bool = False
    checkpoint: Checkpoint | None = None
    shared: frozenset[str] = frozenset()
    init: Init | None = None
