"""The devices and the cores that work is spread over."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax
from jax.sharding import Mesh, PartitionSpec


def devices() -> tuple[Any, ...]:
    """All of this process, or the one that `jax.default_device` names."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def on_cpu() -> bool:
    return devices()[0].platform == "cpu"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def threads(number: int) -> Iterator[ThreadPoolExecutor]:
    """XLA runs scatters and loops on one core, so the cores take different calls.

    Threads do not inherit the caller's JAX settings: give them code that is compiled already.
    """
    pool = ThreadPoolExecutor(number)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def sharded(function: Callable[[Any, Any], Any], over: tuple[Any, ...]) -> Callable[[Any, Any], Any]:
    """`function(own, shared)` on each device. `own` and the result gain a first axis, with one entry a device."""

    def on_one(own: Any, shared: Any) -> Any:
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], own), shared))

    if len(over) == 1:
        return on_one
    each, mesh = PartitionSpec("device"), Mesh(over, ("device",))
    return jax.shard_map(on_one, mesh=mesh, in_specs=(each, PartitionSpec()), out_specs=each, check_vma=False)
