"""Where a fit's chains begin."""

import pytest

import lidar_ppl as lp
from lidar_ppl.inference.mcmc import chains


class _Started(Exception):
    pass


def first_positions(scan, model, **keywords):
    """The fit is stopped before its sweeps are compiled."""

    def stop(*arguments):
        raise _Started([chain.position for chain in arguments[4].chains])

    with pytest.MonkeyPatch.context() as patch, pytest.raises(_Started) as stopped:  # noqa: PT012
        patch.setattr(chains, "_movers", stop)
        lp.fit(scan, model, progress=False, **keywords)
    return stopped.value.args[0]
