"""Holds the network's answer against the photons, where a scene's contrast is beyond what it has learned."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lidar_ppl.inference.evidence.plug_in import LocalGamma
from lidar_ppl.inference.lattice.engine.solution import Solution
from lidar_ppl.inference.shapes.dim_parts import clear_returns, dim_parts
from lidar_ppl.inference.shapes.returns import Recording, Rest, Returns
from lidar_ppl.measurement.calibration.blocks import exceeds

# The network was also trained on scans that break the model. On sound random scenes, its signal errs by this share of
# its standard deviation.
_SIGNAL_ERROR = 0.75
_BRIGHT = 30.0  # Beside a return of so many photons, the background is held against the pixel's own count.
_CLEAR = 2.0  # That count leaves out so many widths of the response on either side of the return.
_TOO_HIGH = 1.5  # It replaces a background that is higher by this factor, and beyond chance.


def with_dim_returns(recording: Recording, found: Solution) -> Solution:
    """Return the solution with the returns that it took for sky because they are much dimmer than their neighbours."""
    returns, rest = _light(recording, found)
    dim, own = dim_parts(recording, returns, rest), found.light.signal.posterior
    chances: Any = [found.presence.ravel(), dim.presence, clear_returns(recording, returns, rest)]
    signal = np.where(dim.signal > 0, dim.signal, own.mean.ravel())
    images: Any = [x.reshape(recording.size).astype(np.float32) for x in (np.max(chances, 0), signal)]
    rate = found.light.signal._replace(posterior=own._replace(mean=images[1]))
    return found._replace(presence=images[0], light=found.light._replace(signal=rate))


def with_narrower_signal(recording: Recording, found: Solution) -> Solution:
    """Return the solution with a narrower posterior of the signal, to which its photons add at most their number."""
    (prior, own), gain = found.light.signal, _SIGNAL_ERROR**-2
    photons = own.mean * recording.dwell.reshape(recording.size).astype(np.float32)
    shape: Any = np.clip(gain * prior.shape + photons, own.shape, gain * own.shape)
    rate = found.light.signal._replace(posterior=own._replace(shape=shape))
    return found._replace(light=found.light._replace(signal=rate))


def with_counted_background(recording: Recording, found: Solution, others: Sequence[Returns]) -> Solution:
    """The network lets the background follow the signal, which fails under a retroreflector."""
    (probability, depth, signal, _), rest = _light(recording, found, others)
    if not (bright := (probability > 0.5) & (signal > _BRIGHT)).any():
        return found
    photons = recording.photons.of_pixels(bright)
    ends = np.round(depth[bright, None] + _CLEAR * recording.unit * np.array([-1, 1]) + 0.5).astype(int)
    edges = np.c_[0 * ends[:, 0], ends, 0 * ends[:, 0] + recording.bins].clip(0, recording.bins)
    counts = photons.sums(
        1.0 * ((photons.time < ends[photons.owner, 0]) | (photons.time >= ends[photons.owner, 1]))
    )
    share, known = (
        x[:, ::2].sum(1)
        for x in (
            np.diff(np.r_[0, np.cumsum(recording.level)][edges]),
            rest.others_between(photons.pixels, edges),
        )
    )
    wrong = exceeds(share * rest.background[bright] + known, counts + 1, _TOO_HIGH)
    own, pixels = (counts - known).clip(0)[wrong] + 1, photons.pixels[wrong]
    gamma: Any = [np.array(np.broadcast_to(x, recording.size)) for x in found.light.background.posterior]
    gamma[0].flat[pixels] = own**2 / (counts[wrong] + 1)
    gamma[1].flat[pixels] = own / share[wrong] / recording.dwell[pixels]
    rate = found.light.background._replace(posterior=LocalGamma(*gamma))
    return found._replace(light=found.light._replace(background=rate))


def _light(recording: Recording, found: Solution, others: Sequence[Returns] = ()) -> tuple[Returns, Rest]:
    signal, background = (np.ravel(x.mean) * recording.dwell for x in found.light)
    probability = np.ravel(found.presence) * (recording.dwell > 0)
    returns = Returns(probability, np.ravel(found.surface.depth).astype(float), signal, recording.plain())
    return returns, Rest(recording, background, others)
