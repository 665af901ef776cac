"""Runs tasks one after another in this process, or on a Dask cluster."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import jax

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.extras import optional

Tasks = Mapping[Any, Callable[[], Any]]
Runner = Callable[[Tasks], Iterator[tuple[Any, Any]]]  # gives each task's key and result, as they finish
_CONNECT_SECONDS = 15
_POLL_SECONDS, _NOTICE_SECONDS, _WORKER_SECONDS = 0.05, 3, 60  # the last two with no worker
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_CACHE_SETTINGS = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"


@contextmanager
def runner(workers: int | None, scheduler: Any) -> Iterator[Runner]:
    """`scheduler` is an address, or a `distributed.Client`, which is left open."""
    if workers is None and scheduler is None:
        yield lambda tasks: ((key, task()) for key, task in tasks.items())
        return
    distributed = optional("distributed")
    with ExitStack() as stack:
        if workers is not None:
            scheduler = stack.enter_context(local_cluster(distributed, workers))
        if not isinstance(scheduler, distributed.Client):
            stack.enter_context(_quiet("distributed.client", "distributed.batched", "distributed.core"))
            scheduler = stack.enter_context(_connect(distributed, scheduler))
        yield partial(_on_cluster, distributed, scheduler, stack)


def local_cluster(distributed: Any, workers: int) -> Any:
    """Dask's memory limit is off: it would pause a worker for memory that only the running tile can free.

    The workers take a GPU's memory as they need it. By JAX's default the first would take three quarters.
    """
    cache = {name.upper(): getattr(jax.config, name) for name in _CACHE_SETTINGS}
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
        env={name: str(value) for name, value in cache.items() if value is not None}
        | {_PREALLOCATE: os.environ.get(_PREALLOCATE, "false")},
    )


@contextmanager
def _quiet(*loggers: str) -> Iterator[None]:
    """A client logs tracebacks when it loses its scheduler, which `_connected` says in one line."""
    levels = {logger: logger.level for logger in map(logging.getLogger, loggers)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def _connect(distributed: Any, address: Any) -> Any:
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address}; give the address that `dask scheduler` prints, as in "
            "tcp://127.0.0.1:8786, or start a local cluster with --workers N"
        ) from error


def _on_cluster(distributed: Any, client: Any, stack: ExitStack, tasks: Tasks) -> Iterator[tuple[Any, Any]]:
    """Dask gives the task of a worker that dies to another."""
    address = client.scheduler.address
    with _connected(client, address):
        waiting = {client.submit(_caught, task, pure=False): key for key, task in tasks.items()}
    stack.callback(lambda: client.status == "running" and client.cancel(list(waiting)))
    while waiting:
        with _connected(client, address):
            future = _first_done(client, list(waiting), address)
            try:
                found = future.result()
            except distributed.KilledWorker as error:
                raise MemoryError("one piece killed several workers in turn") from error
        if isinstance(found, InputError):
            raise found
        key = waiting.pop(future)
        future.release()
        yield key, found


def _first_done(client: Any, futures: list[Any], address: str) -> Any:
    """The tasks are submitted by now, since an adaptive cluster starts its workers only for them."""
    staffed, told = time.monotonic(), False
    while not (done := [future for future in futures if future.done()]):
        time.sleep(_POLL_SECONDS)
        if time.monotonic() - staffed < _NOTICE_SECONDS:
            continue
        if client.nthreads():
            staffed = time.monotonic()
        elif time.monotonic() - staffed > _WORKER_SECONDS:
            raise InputError(
                f"the Dask scheduler at {address} has had no workers for {_WORKER_SECONDS:g} s; start some with "
                f"`dask worker {address} --nthreads 1`, and run this again"
            )
        elif not told:
            print(
                f"Waiting up to {_WORKER_SECONDS:g} s for workers at {address}", file=sys.stderr, flush=True
            )
            told = True
    return done[0]


@contextmanager
def _connected(client: Any, address: str) -> Iterator[None]:
    """Dask has many errors for a lost scheduler. An error of a task's own leaves the client running."""
    try:
        yield
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | _comm_closed()):
            raise
        raise InputError(
            f"lost the Dask scheduler at {address}; the finished pieces are kept, so run this again once it is back"
        ) from error


def _comm_closed() -> type[Exception]:
    return optional("distributed").comm.CommClosedError


def _caught(task: Callable[[], Any]) -> Any:
    """Bad input is returned, since a worker would log it with a traceback."""
    try:
        return task()
    except InputError as error:
        return error
