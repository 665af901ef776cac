"""The problems that the network is trained on, each with its true maps."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from lidar_ppl._compute.buckets import padded
from lidar_ppl._compute.photon_list import CHUNK
from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.evidence.depth_cells import DepthCells
from lidar_ppl.inference.lattice.engine.problem import Others, Problem
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.lattice_fit import problem_of
from lidar_ppl.models.surface.model import Surface
from lidar_ppl.priors.guide_image import GuideImage
from lidar_ppl.scenes.random_layouts import log_uniform
from lidar_ppl.scenes.random_scenes import draw_returns, random_scene

# These are the image's side, the number of cells, and the share of the steps. Each is compiled for once.
_SHAPES = ((32, 48), (24, 176), (48, 40)), (0.62, 0.22, 0.16)
# These are ranges of the mean signal, and the share of the steps in each.
_SIGNALS = ((0.03, 0.3), (0.3, 8), (8, 5000)), (0.12, 0.63, 0.25)
_ENTRIES = 2**17  # All lists of photons are padded to this length, so that they share their compiled code.
_MAPS = "presence", "depth_bin", "signal", "background"


class Targets(NamedTuple):
    """The true maps, in the scan's own bins and at unit dwell.

    Attributes:
        other_depth: Where a pixel has a second surface, either one is a right answer. Elsewhere it is `depth`.
        single: It is one where the pixel has at most one surface, so that its signal and background are defined.
    """

    presence: Image
    depth: Image
    signal: Image
    background: Image
    other_depth: Image
    single: Image


class Example(NamedTuple):
    problem: Problem
    targets: Targets

    @classmethod
    def of(cls, scan: Scan, truth: Mapping[str, Any]) -> Self:
        """From a scan and its true maps, as `random_scene` gives them."""
        if not isinstance(scan, Scan) or scan.bands > 1 or min(scan.rows, scan.cols) < 2:
            raise InputError(
                "a scene to train on must be a Scan of one band, with at least 2 rows and 2 columns"
            )
        for name in _MAPS:
            if np.shape(truth.get(name, 0)) != scan.shape[:2]:
                raise InputError(f"a scene to train on needs the true map '{name}', of the scan's size")
        problem, there = problem_of(Surface(), scan)[0], np.asarray(truth["presence"]) > 0
        depth = np.where(there, scan.from_input_bins(np.asarray(truth["depth_bin"], float)), 0)
        maps = (
            there,
            depth,
            np.where(there, truth["signal"], 0),
            truth["background"],
            depth,
            np.ones(there.shape),
        )
        if not all(np.isfinite(x).all() for x in maps):
            raise InputError("the true maps of a scene to train on must be finite wherever it has a surface")
        fields: Any = (padded(np.asarray(x), *problem.photons.total.shape) for x in maps)
        return cls(problem, Targets(*fields))


def random_example(seed: int, step: int) -> Example:
    """Return the example for one step of training on random scenes."""
    rng = np.random.default_rng([seed, step])
    side, cells = _SHAPES[0][rng.choice(len(_SHAPES[0]), p=_SHAPES[1])]
    size = tuple(rng.integers(side - 7, side + 1, 2).tolist()) if rng.random() < 0.1 else (side, side)
    width = int(rng.choice([1, 2, 3], p=[0.35, 0.45, 0.2] if cells < 100 else [0.5, 0.5, 0]))
    fwhm = max(width / log_uniform(rng, 0.27, 0.95), 1.0)
    signal = log_uniform(rng, *_SIGNALS[0][rng.choice(len(_SIGNALS[0]), p=_SIGNALS[1])])
    # In a window that is longer than this, the cells are fine only where the photons of all pixels show an excess.
    long = cells > 100 and rng.random() < 0.15
    bins, fwhm = (
        (int(cells * rng.uniform(2, 4)), rng.uniform(1.3, 1.8)) if long else ((cells - 1) * width, fwhm)
    )

    def scene(signal: float, **more: Any) -> tuple[Scan, dict[str, np.ndarray]]:
        return random_scene(int(rng.integers(2**30, 2**31)), size, bins, signal, fwhm=fwhm, **more)

    scan, truth = scene(signal, guide=rng.random() < 0.2, ideal=False)
    if rng.random() < 0.04:  # The sky is empty.
        counts = rng.poisson(
            np.multiply.outer(truth["background"] * scan.exposure(), scan.relative_background() / bins)
        )
        scan, truth = _with_counts(scan, counts), truth | {"presence": np.zeros(size, bool)}
    kind, second = rng.choice(["one", "two", "known"], p=[0.82, 0.07, 0.11]), None
    if kind != "one":
        second = scene(signal * log_uniform(rng, 0.3, 3))[1]
        scan, second = _with_second_surface(rng, scan, truth, second)
    end = None
    if not long and scan.background_shape is None and rng.random() < 0.75:
        scan, truth, end = *_lengthened(rng, scan, truth), bins

    problem, targets = Example.of(scan, truth)
    if problem.photons.chunks * CHUNK > _ENTRIES:
        return random_example(seed, step + 2**40)
    problem = _in_fixed_shapes(
        problem._replace(cells=DepthCells.numbering(cells, scan, problem.instrument, scan.pooled(), end))
    )
    if second is None:
        return Example(problem, targets)
    there, depth, photons = (padded(second[x], side, side) for x in _MAPS[:3])
    if kind == "known":
        return Example(_with_known(rng, problem, scan, there, depth, photons), targets)
    first: Any = np.where(targets.presence > 0, targets.depth, depth)
    both = targets._replace(presence=np.maximum(targets.presence, there), depth=first, single=1 - there)
    other: Any = np.where(there > 0, depth, first)
    return Example(problem, both._replace(other_depth=other))


def _with_counts(scan: Scan, counts: np.ndarray) -> Scan:
    return scan.replace(histograms=Scan.from_counts(counts).histograms)


def _with_second_surface(
    rng: np.random.Generator, scan: Scan, truth: dict[str, np.ndarray], second: dict[str, np.ndarray]
) -> tuple[Scan, dict[str, np.ndarray]]:
    """Add the returns of another scene, wherever they are clear of the first one's."""
    response = scan.require_response()
    apart = ~truth["presence"] | (abs(second["depth_bin"] - truth["depth_bin"]) > 2 * response.fwhm)
    second = second | {"presence": second["presence"] & apart, "signal": second["signal"] * apart}
    added = draw_returns(
        rng, (second["signal"] * scan.exposure())[None], second["depth_bin"][None], response, scan.bins
    )
    return _with_counts(scan, scan.counts() + added), second


def _lengthened(
    rng: np.random.Generator, scan: Scan, truth: dict[str, np.ndarray]
) -> tuple[Scan, dict[str, np.ndarray]]:
    """Add an empty stretch to the window, which makes the counts tell more of the background, as in most real scans.

    The stretch is one cell, in which a photon's time does not matter. So all its photons are put into its middle bin.
    """
    extra = int(scan.bins * log_uniform(rng, 0.7, 10))
    counts = np.pad(scan.counts().astype(np.int32), ((0, 0), (0, 0), (0, extra)))
    counts[..., scan.bins + extra // 2] = rng.poisson(
        truth["background"] * scan.exposure() * extra / scan.bins
    )
    return _with_counts(scan, counts), truth | {"background": truth["background"] * (1 + extra / scan.bins)}


def _in_fixed_shapes(problem: Problem) -> Problem:
    """Give every problem a list of one length, a guide and known surfaces. Where it had none, they have no effect."""
    photons: Any = problem.photons
    size, lists = (
        photons.total.shape,
        {
            name: padded(x[:_ENTRIES], _ENTRIES, dtype=x.dtype)
            for name, x in zip(photons._fields, photons[:3], strict=False)
        },
    )
    guide = photons.guide
    if guide is None:
        guide = GuideImage(*(np.full((*x, *size), not x, np.float32) for x in ((8,), (), (1,))))  # type: ignore[arg-type]
    nothing: Any = np.zeros((1, *size), np.float32)
    others = Others(np.zeros(_ENTRIES, np.float32), nothing, nothing, problem.instrument.unit)  # type: ignore[arg-type]
    return problem._replace(photons=photons._replace(**lists, guide=guide), others=others)


def _with_known(
    rng: np.random.Generator, problem: Problem, scan: Scan, there: Any, depth: Any, signal: Any
) -> Problem:
    """Tell the engine of the second surface with some error, as `layers` does of the surfaces that it has found."""
    photons, response = problem.photons, scan.require_response()
    depth = depth + rng.normal(0, 0.15 * response.fwhm, depth.shape)
    chance = there * (1 - rng.random(there.shape) ** log_uniform(rng, 5, 100))
    signal = chance * signal * photons.dwell * np.exp(rng.normal(0, 0.15, there.shape))
    owner, time = (np.asarray(x)[: int(photons.chunks) * CHUNK] for x in photons[:2])
    lag = time - depth.ravel()[owner] + response.peak
    rate = (
        scan.bins
        * signal.ravel()[owner]
        * np.interp(lag, np.arange(response.values.shape[1]), response.values[0], 0, 0)
    )
    total: Any = np.maximum(photons.total - signal, 0.3 * photons.total, dtype=np.float32)
    others: Any = (
        padded(rate, _ENTRIES),
        np.float32(depth[None]),
        np.float32(chance[None]),
        problem.instrument.unit,
    )
    return problem._replace(photons=photons._replace(total=total), others=Others(*others))
