"""Random scenes, on which the lattice engine's network is trained, and on which any model can be tried."""

from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import ndimage

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.scenes.parts import Truth
from lidar_ppl.scenes.random_layouts import (
    FINE,
    Image,
    Layout,
    finer,
    log_uniform,
    random_layout,
    smooth_noise,
)

_LISTED = 0.5  # Up to this mean count in a bin, photons are drawn one by one.
_BEAM_POINTS = 8  # A wide beam is drawn as so many points.


def random_scene(
    seed: int = 0,
    size: tuple[int, int] = (48, 48),
    bins: int = 512,
    signal: float | None = None,
    *,
    fwhm: float | None = None,
    guide: bool = False,
    ideal: bool = True,
    depth_bin: ArrayLike | None = None,
    albedo: ArrayLike | None = None,
) -> tuple[Scan, Truth]:
    """Boxes, balls, wires, fences and bushes before a wall or the sky, at random slopes, textures and brightnesses.

    Scenes may have steep floors, holes, slits, dark paint, shadows, glints and pixels that were not measured. The
    response and its tail, the background, and how far that follows the scene's brightness are random too.

    Args:
        seed: Each gives another scene. The shipped network was trained on none below 2³⁰.
        size: Rows and columns.
        bins: Of the window.
        signal: Mean photons from a surface. By default it is drawn from 0.05 to 1000, evenly in its logarithm.
        fwhm: The response's full width at half maximum, in bins. By default it is 0.5% to 2% of the window.
        guide: Whether to add a camera image, which may be right, shifted, noisy or unrelated.
        ideal: If false, the scan may depart from the model as real ones do. Edges may cross pixels, the beam may cover
            several, the response may have another width than the given one, and the background may have a shape in
            time, or a ripple.
        depth_bin: Your own depth map, in place of a random one and of `size`. NaN marks the pixels with no surface.
        albedo: The reflectance that goes with it, at any scale. By default it is a random texture.

    Returns:
        The scan, and the true maps `presence`, `depth_bin`, `signal` and `background`. The last two count photons at
        unit dwell.
    """
    rng = np.random.default_rng(checks.whole(0)("the seed", seed))
    drawn, width = log_uniform(rng, 0.05, 1000), max(bins * log_uniform(rng, 0.005, 0.02), 1.0)
    signal = drawn if signal is None else checks.number(0, 1e9, above=True)("signal", signal)
    fwhm = width if fwhm is None else checks.number(0.5, bins)("fwhm", fwhm)
    if depth_bin is None:
        layout = random_layout(rng, size, bins / fwhm)
    else:
        layout = _own_layout(rng, depth_bin, albedo, bins, fwhm)
    returns, truth = _returns(rng, layout, signal, fwhm, ideal)
    size = truth["signal"].shape
    shade = _in_pixels(
        np.where(layout.presence, layout.albedo / np.median(layout.albedo), log_uniform(rng, 0.3, 3))
    ).mean(0)
    power = rng.choice([0, 0.5, 1], p=[0.45, 0.12, 0.43])  # The background follows the albedo to this power.
    truth["background"] = _background(rng, shade.clip(0.02, 50) ** power, signal, bins / fwhm)
    if depth_bin is None and rng.random() < (0.92 if power < 1 else 0.4):
        factor = _brightening(truth["signal"], signal, truth["background"] * fwhm / bins)
        returns, truth["signal"] = (returns[0] * factor, returns[1]), truth["signal"] * factor

    response = _response(rng, fwhm)
    stretch = log_uniform(rng, 0.85, 1.4) if not ideal and rng.random() < 0.2 else 1.0
    shape = np.ones(bins)
    if not ideal and rng.random() < 0.08:
        shape += log_uniform(rng, 0.5, 10) * np.exp(-np.arange(bins) / bins / rng.uniform(0.1, 0.6))
    dwell = _dwell(rng, size)
    counts = draw_returns(rng, returns[0] * dwell, returns[1], response, bins, stretch)
    actual = (
        shape * _ripple(rng, bins, fwhm) if not ideal and (np.ptp(shape) or rng.random() < 0.25) else shape
    )
    counts += _draw_background(rng, truth["background"] * dwell, actual / actual.sum())
    known: dict[str, Any] = {"dwell": None if (dwell == 1).all() else dwell}
    known["guide"] = _camera(rng, shade) if guide else None
    scan = Scan.from_counts(counts, irf=response, bin_width="50ps", **known)
    return scan.replace(background_shape=shape) if np.ptp(shape) else scan, truth


def draw_returns(
    rng: np.random.Generator,
    signal: Float[np.ndarray, "part row col"],
    depth: Float[np.ndarray, "part row col"],
    response: Response,
    bins: int,
    stretch: float = 1.0,
) -> np.ndarray:
    """Return the histograms of these returns. The response is interpolated linearly, and is `stretch` times as wide."""
    pulse, size = response.values[0], signal.shape[1:]
    if signal.sum(0).mean() > _LISTED * bins / 8:
        lags = (np.arange(bins) - depth[..., None]) / stretch + response.peak
        heights = np.interp(lags, np.arange(-1, pulse.size + 1), np.pad(pulse, 1)) / stretch
        return rng.poisson((signal[..., None] * heights).sum(0))
    source = np.repeat(np.arange(signal.size), rng.poisson(signal).ravel())
    lag = rng.choice(pulse.size, source.size, p=pulse) - response.peak
    time = np.floor(depth.ravel()[source] + stretch * lag + rng.random(source.size)).astype(int)
    kept, pixels = (time >= 0) & (time < bins), size[0] * size[1]
    return np.bincount((source % pixels * bins + time)[kept], minlength=pixels * bins).reshape(*size, bins)


def _draw_background(
    rng: np.random.Generator, background: Image, shape: Float[np.ndarray, "bin"]
) -> np.ndarray:
    if background.mean() > _LISTED * shape.size or np.ptp(shape):
        return rng.poisson(background[..., None] * shape)
    owner = np.repeat(np.arange(background.size), rng.poisson(background).ravel())
    place = owner * shape.size + rng.integers(shape.size, size=owner.size)
    return np.bincount(place, minlength=background.size * shape.size).reshape(*background.shape, -1)


def _own_layout(
    rng: np.random.Generator, depth_bin: ArrayLike, albedo: Any, bins: int, fwhm: float
) -> Layout:
    depth = np.asarray(depth_bin, float)
    presence = ~np.isnan(depth)
    if depth.ndim != 2 or not ((depth[presence] >= 0) & (depth[presence] <= bins - 1)).all():
        raise InputError(
            f"depth_bin must be an image of depths from 0 to {bins - 1}, with NaN for no surface"
        )
    if albedo is None:
        albedo = np.exp(rng.uniform(0, 0.7) * smooth_noise(rng, depth.shape, log_uniform(rng, 0.4, 6)))
    albedo = np.asarray(albedo, float)
    if albedo.shape != depth.shape or not (np.isfinite(albedo) & (albedo >= 0)).all() or not albedo.any():
        raise InputError(
            "albedo must be an image of depth_bin's size, with finite values that are not negative"
        )
    return Layout(*map(finer, (np.nan_to_num(depth) / fwhm, albedo.clip(1e-3 * albedo.mean()), presence)))


def _in_pixels(image: np.ndarray) -> np.ndarray:
    """Put the samples of each pixel on a first axis."""
    return np.stack([image[i::FINE, j::FINE] for i, j in np.ndindex(FINE, FINE)])


def _returns(
    rng: np.random.Generator, layout: Layout, signal: float, fwhm: float, ideal: bool
) -> tuple[tuple[np.ndarray, np.ndarray], Truth]:
    """Return the signal and the depth of each part of each pixel, and the true maps."""
    depth, albedo, presence = map(_in_pixels, layout)
    shares = [0.72, 0.28, 0, 0] if ideal else [0.54, 0.24, 0.11, 0.11]
    edges = rng.choice(["sharp", "averaged", "mixed", "blurred"], p=shares)
    if edges == "blurred":  # The beam covers several pixels, and the true depth is that at its middle.
        depths, lit = _under_beam(rng, layout, log_uniform(rng, 0.6, 3))
        own, outer = lit.mean(0), np.take_along_axis(depths, lit.argmax(0)[None], 0)[0]
        there, true = own > 0, np.where(presence[0], depth[0], outer)
        parts = lit / len(lit), depths
    elif edges == "mixed":  # The true depth is that of the part that returns the most light.
        lit = albedo * presence
        alike = (abs(depth[:, None] - depth) < 1) * lit
        main = np.take_along_axis(alike, alike.sum(1).argmax(0)[None, None], 0)[0]
        there, true = presence.any(0), (main * depth).sum(0) / (main.sum(0) + 1e-30)
        parts, own = (lit / len(lit), depth), main.mean(0)
    else:  # Depth maps that were made smaller have depths between two surfaces along their edges.
        there, true, own = presence[0], depth[0], albedo[0] * presence[0]
        if edges == "averaged":
            true, own = np.where(presence.all(0), depth.mean(0), true), albedo.mean(0) * there
        parts = own[None], true[None]
    scale = signal / own[there].mean() if there.any() else 0.0
    return (scale * parts[0], fwhm * parts[1]), {
        "presence": there,
        "depth_bin": fwhm * true,
        "signal": scale * own,
    }


def _under_beam(rng: np.random.Generator, layout: Layout, pixels: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the depth and the light at the middle of each pixel's Gaussian beam, and at random points under it."""
    middles = np.indices(layout.depth.shape)[:, None, ::FINE, ::FINE]
    offsets = rng.normal(0, FINE * pixels, (2, _BEAM_POINTS, *middles.shape[2:]))
    offsets[:, 0] = 0
    depth, lit = (
        ndimage.map_coordinates(x, middles + offsets, order=0, mode="nearest")
        for x in (layout.depth, layout.albedo * layout.presence)
    )
    return depth, lit


def _brightening(own: Image, signal: float, background: Image) -> Image:
    """Return the factor that raises the darkest surfaces to where a few tens of pixels can be told from a hole.

    If surfaces that return nothing were common, a fit that is calibrated on these scenes would fill every hole.
    `background` is that within one width of the response.
    """
    least = np.minimum(np.maximum(0.4, 0.5 * np.sqrt(background)), 0.22 * signal)
    return np.hypot(own, least) / np.maximum(own, 1e-12)


def _background(rng: np.random.Generator, image: Image, signal: float, window: float) -> Image:
    """The background within one width of the response is from 0.00003 to 3 times the signal."""
    ratio = log_uniform(rng, 0.03, 3) if rng.random() < 0.57 else log_uniform(rng, 3e-5, 0.1)
    if rng.random() < 0.25:
        image = image * np.exp(rng.uniform(0, 0.5) * smooth_noise(rng, image.shape, log_uniform(rng, 1, 12)))
    if rng.random() < 0.15:  # A shadow falls across the scene, and darkens the daylight alone.
        image = image * np.where(smooth_noise(rng, image.shape, 12) > 0, log_uniform(rng, 0.05, 0.6), 1)
    if rng.random() < 0.08:
        shape = log_uniform(rng, 1, 30)
        image = image * (rng.gamma(shape, 1 / shape, image.shape) + 1e-3)
    return signal * min(ratio, 1.6 * signal) * window * image / image.mean()


def _ripple(rng: np.random.Generator, bins: int, fwhm: float) -> Float[np.ndarray, "bin"]:
    """Return a small error in the background's shape, which all pixels share and the fit is not told of."""
    return np.exp(log_uniform(rng, 0.01, 0.1) * smooth_noise(rng, (bins,), fwhm * log_uniform(rng, 0.3, 2)))


def _response(rng: np.random.Generator, fwhm: float) -> Response:
    """Return a Gaussian response, which may have an exponential tail."""
    pulse = Response.gaussian(fwhm).values[0]
    if rng.random() < 0.6:
        length, share = fwhm * log_uniform(rng, 0.4, 8), rng.uniform(0.05, 0.6)
        tail = np.exp(-np.arange(int(5 * length) + 1) / length)
        pulse = (1 - share) * np.pad(pulse, (0, tail.size - 1)) + share * np.convolve(
            pulse, tail / tail.sum()
        )
    return Response.from_histogram(pulse, clean=True)


def _dwell(rng: np.random.Generator, size: tuple[int, ...]) -> Image:
    """Most scans have an even dwell. Others leave out single pixels, a regular pattern or patches."""
    kind = rng.choice(["even", "scattered", "regular", "patches", "uneven"], p=[0.88, 0.04, 0.03, 0.02, 0.03])
    dwell = np.ones(size)
    if kind == "scattered":
        dwell *= rng.random(size) > log_uniform(rng, 0.01, 0.8)
    elif kind == "regular":
        dwell *= (np.indices(size) % rng.integers(1, 4, (2, 1, 1)) == 0).all(0)
    elif kind == "patches":
        dwell *= smooth_noise(rng, size, log_uniform(rng, 1, 4)) < 1
    elif kind == "uneven":
        dwell *= np.exp(rng.uniform(0.2, 0.8) * smooth_noise(rng, size, log_uniform(rng, 0.2, 6)))
    return dwell if dwell.any() else np.ones(size)


def _camera(rng: np.random.Generator, shade: Image) -> Image:
    kind = rng.choice(["right", "shifted", "unrelated"], p=[0.72, 0.1, 0.18])
    image = shade ** rng.uniform(0.5, 1.2)
    if kind == "shifted":
        image = ndimage.shift(image, rng.uniform(-2, 2, 2), order=1, mode="nearest")
    elif kind == "unrelated":
        image = _in_pixels(random_layout(rng, shade.shape, 30).albedo).mean(0)
    if rng.random() < 0.3:
        image = image * np.exp(rng.uniform(0, 0.3) * smooth_noise(rng, shade.shape, log_uniform(rng, 0.5, 5)))
    return image * np.exp(rng.normal(0, log_uniform(rng, 0.003, 0.15), shade.shape))
