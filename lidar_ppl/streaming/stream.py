"""The filter, for an acquisition loop."""

import os
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.mcmc.checkpoint import Checkpoint, digest
from lidar_ppl.measurement.calibration.preparing import prepared
from lidar_ppl.measurement.frames import check_alike
from lidar_ppl.measurement.histograms import from_array
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import Model, Video
from lidar_ppl.models.guidance import registered
from lidar_ppl.models.lattice_fit import guided_photons
from lidar_ppl.models.stray_light import with_one_background_shape
from lidar_ppl.models.video.filtering import LEARNED, Filter, Filtered
from lidar_ppl.models.video.steps import Found
from lidar_ppl.results.maps import to_dataset
from lidar_ppl.results.migrations import checkpoint_arrays
from lidar_ppl.results.posterior import Posterior
from lidar_ppl.results.unmeasured import without_guesses


class Stream:
    """The model `video`, live: each frame costs one compiled step, and no more memory than the first.

    Args:
        like: A scan with the frames' shape and instrument. Its photons, if it has any, are used only to learn the
            background's shape in time and to refine the response.
        model: An `lp.models.Video`.
        options: Its options. Hyperparameters that are left unset are learned as frames come.

    Attributes:
        frames: How many it has taken.
        time: That of the last one, in frame periods.

    >>> from lidar_ppl.scenes import crossing
    >>> frames, _ = crossing(size=16, frames=3)
    >>> stream = Stream(like=frames[0])  # doctest: +SKIP
    >>> for frame in frames:  # doctest: +SKIP
    ...     metres = stream.update(frame)["range_m"].values
    """

    def __init__(self, like: Scan, model: Model | None = None, **options: Any) -> None:
        if not isinstance(like, Scan):
            raise InputError(
                f"like is a {type(like).__name__}; give a scan, such as lp.Scan.blank(shape, irf=...)"
            )
        if options.get("causal") is False:
            raise InputError("a stream has no later frames, and so is causal; smooth a recording with lp.fit")
        model = checks.instance(Model)("model", model or Video()).with_options(**options)
        model.check(like)
        like.require_bin_width()
        seen = prepared(like.replace(profile=None), model.settings())
        self._like, self._given = with_one_background_shape(seen, model.name), like.require_response()
        self._filter = Filter.of(model, self._like)
        self._lit, self._learned = False, dict[str, float]()
        self.frames, self.time = 0, -1.0

    def update(self, frame: Scan | ArrayLike, time: float | None = None) -> xr.Dataset:
        """Take the next frame, and give its maps, which are named as in a result. A refused frame changes nothing.

        Args:
            frame: A scan, or counts of the shape of `like`, which then take its dwell and its guide.
            time: In frame periods from any origin; by default one after the last. Give it for a frame that is late,
                or that follows dropped ones.
        """
        scan, filtered = self._advance(frame, time)
        maps = to_dataset(self._posterior(filtered.found, scan).maps, scan, {})
        maps.attrs["time"] = self.time
        return maps

    @property
    def learned(self) -> dict[str, float]:
        """The hyperparameters that were left unset, as the last frame left them."""
        given = self._filter.model.settings()
        return {name: x for name, x in self._learned.items() if given[name] is None is not x}

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the state to a file, whole or not at all.

        Args:
            path: Of that file, which is in NumPy's .npz format.
            overwrite: Also replace a file that is not ours, or that holds photons.
        """
        self._checkpoint(path).save(self._stored(), overwrite)

    def resume(self, path: str | os.PathLike[str]) -> Self:
        """Go on from where a saved stream was. Returns this stream, which needs that one's instrument and options.

        Args:
            path: The file that `save` wrote.
        """
        if (stored := self._checkpoint(path).load(self._stored())) is None:
            raise InputError(f"there is no file {path}; give one that Stream.save wrote")
        setup, state = jax.device_put((stored["setup"], stored["state"]))
        self._filter = self._filter._replace(setup=setup, state=state)
        self.frames, self.time, self._lit = int(stored["frames"]), float(stored["time"]), bool(stored["lit"])
        return self

    def _stored(self) -> dict[str, Any]:
        _, setup, state = self._filter
        return {"setup": setup, "state": state, "frames": self.frames, "time": self.time, "lit": self._lit}

    def _checkpoint(self, path: str | os.PathLike[str]) -> Checkpoint:
        like, options = self._like, self._filter.model.settings()
        instrument = {
            "shape": like.shape,
            "bins": (like.start, like.stride),
            # A response that is worked out again on another machine may differ in its last bits.
            "response": digest((np.float32(self._given.values), self._given.peak)),
        }
        identity = {"model": "video", **instrument, **options, "causal": None, "network": None}
        return Checkpoint(Path(path).expanduser(), lambda: identity, checkpoint_arrays)

    def _advance(self, frame: Scan | ArrayLike, time: float | None) -> tuple[Scan, Filtered]:
        scan = self._scan(frame)
        now = self.time + 1 if time is None else checks.number()("the frame's time", time)
        if self.frames and now <= self.time:
            raise InputError(
                f"frame {self.frames} is at time {now:g}, but the last was at {self.time:g}; give frames in order"
            )
        photons, lit = (
            guided_photons(registered(scan, self._filter.model.settings())),
            self._lit or scan.photons > 0,
        )
        self._filter, filtered = self._filter.after(
            photons, now - self.time if self.frames else 1, lit > self._lit
        )
        self.frames, self.time, self._lit = self.frames + 1, now, lit
        return scan, filtered

    def _scan(self, frame: Scan | ArrayLike) -> Scan:
        like, name = self._like, f"frame {self.frames}"
        if not isinstance(frame, Scan):
            counts = np.asarray(frame)
            if counts.shape != like.shape:
                raise InputError(
                    f"{name} has shape {counts.shape}, but the stream takes {like.shape}; give that"
                )
            if like.corrected or like.start or like.stride > 1 or like.recorded is not None:
                raise InputError(
                    f"like was gated or corrected, but {name} is an array; give a scan, treated alike"
                )
            return like.replace(histograms=from_array(counts * (like.exposure() > 0)[..., None]))
        check_alike(frame, like, name)
        if frame.response not in (None, self._given) and digest(frame.response) != digest(self._given):
            raise InputError(f"{name} has another response than the first frame; give all frames the same")
        if (frame.guide is None) != (like.guide is None):
            raise InputError(
                f"only one of {name} and the first frame has a guide; give one to all frames, or to none"
            )
        known = {"response": like.response, "background_shape": like.background_shape, "profile": None}
        return frame.replace(stray=None, **known).without_pile_up()

    def _posterior(self, found: Found, scan: Scan) -> Posterior:
        posterior = self._filter.posterior(found, scan)
        self._learned = {name: posterior.settings[name] for name in LEARNED}
        return posterior._replace(maps=without_guesses(posterior.maps, scan, tied=True))
