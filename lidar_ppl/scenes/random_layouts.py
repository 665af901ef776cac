"""Random geometry and reflectance: what a scene is before any light falls on it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

Image = Float[np.ndarray, "row col"]
Mask = Bool[np.ndarray, "row col"]

FINE = 2  # Each pixel is drawn as so many samples along each side, so that an edge can cross it.
_SOLIDS = {"box": 0.23, "ball": 0.21, "wire": 0.16, "ring": 0.04, "bush": 0.06, "fence": 0.04, "paint": 0.26}


class Layout(NamedTuple):
    """Each image has `FINE` samples along a pixel's side. Depths are in widths of the response."""

    depth: Image
    albedo: Image
    presence: Mask


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def smooth_noise(rng: np.random.Generator, size: tuple[int, ...], pixels: float) -> Image:
    """Return a random image with a standard deviation of one, that is smooth over so many pixels."""
    noise = ndimage.gaussian_filter(rng.normal(size=size), pixels)
    return noise / np.sqrt(np.mean(noise**2))


def finer(image: np.ndarray) -> np.ndarray:
    return image.repeat(FINE, 0).repeat(FINE, 1)


def random_layout(rng: np.random.Generator, size: tuple[int, int], window: float) -> Layout:
    """Return solids before a wall, a floor or the sky, within a window of so many widths of the response."""
    artist = _Artist(rng, size)
    span = min(log_uniform(rng, 2.5, 100), 0.75 * window)
    far = rng.uniform(span + 0.08 * window, 0.92 * window)
    layout, contrast = artist.backdrop(far), log_uniform(rng, 1.3, 12)
    if rng.random() < 0.12:
        contrast = 1.0
    # A small image may be a crowded scene, or a corner of a large one. Fewer solids stand before the sky.
    solids = (
        log_uniform(rng, 1, 26 if layout.presence.any() else 8) * min(size[0] * size[1] / 1000, 12) ** 0.7
    )
    for _ in range(int(solids) - (rng.random() < 0.2)):
        layout = artist.with_solid(layout, far - span * rng.random(), contrast)
    for _ in range(rng.integers(1, 6) if rng.random() < 0.42 else 0):
        layout = layout._replace(presence=layout.presence & ~artist.opening())
    if rng.random() < 0.07:  # All surfaces are rough, as grass and foliage are.
        layout = layout._replace(depth=layout.depth + finer(rng.normal(0, log_uniform(rng, 0.25, 2.5), size)))
    if rng.random() < 0.22:
        layout = layout._replace(albedo=layout.albedo * artist.shadow())
    if rng.random() < 0.25:  # Laser speckle varies the return from pixel to pixel.
        shape = log_uniform(rng, 2, 40)
        layout = layout._replace(albedo=layout.albedo * finer(rng.gamma(shape, 1 / shape, size) + 1e-3))
    if rng.random() < 0.16:
        layout = artist.speckled(layout, window)
    return layout._replace(depth=layout.depth.clip(min(0.5, window / 4), max(window - 1, 0.75 * window)))


class _Artist:
    """Draws the parts of a layout."""

    def __init__(self, rng: np.random.Generator, size: tuple[int, int]) -> None:
        self.rng, self.size = rng, size
        self.row, self.col = (np.indices((FINE * size[0], FINE * size[1])) + 0.5) / FINE - 0.5

    def axes(self) -> tuple[Image, Image]:
        """Return two coordinates about a random point. Two times in five they follow the pixels' own axes."""
        rng = self.rng
        middle, angle = rng.uniform(-0.5, np.subtract(self.size, 0.5)), rng.uniform(0, 2 * np.pi)
        if rng.random() < 0.4:
            angle = rng.integers(4) * np.pi / 2 + rng.normal(0, 0.05) * rng.integers(2)
        row, col = self.row - middle[0], self.col - middle[1]
        return row * np.cos(angle) + col * np.sin(angle), col * np.cos(angle) - row * np.sin(angle)

    def smooth(self, pixels: float) -> Image:
        return ndimage.uniform_filter(finer(smooth_noise(self.rng, self.size, pixels)), FINE + 1)

    def sheet(self, along: Image, across: Image, level: float) -> Image:
        """Return the depths of a plane, which may be steep, curved or rough."""
        rng = self.rng
        slopes = rng.normal(0, log_uniform(rng, 0.005, 0.25), 2)
        slopes[0] += rng.choice([-1, 1]) * log_uniform(rng, 0.3, 3) * (rng.random() < 0.06)
        depth = level + slopes[0] * along + slopes[1] * across
        if rng.random() < 0.3:
            pixels = log_uniform(rng, 1.5, 8)
            depth = depth + log_uniform(rng, 0.03, 0.4) * pixels * self.smooth(pixels)
        if rng.random() < 0.12:
            depth = depth + finer(rng.normal(0, log_uniform(rng, 0.1, 2.5), self.size))
        return depth

    def texture(self) -> Image | float:
        rng = self.rng
        return (
            1.0
            if rng.random() < 0.3
            else np.exp(rng.uniform(0, 0.55) * self.smooth(log_uniform(rng, 0.4, 6)))
        )

    def backdrop(self, level: float) -> Layout:
        rng, middle = self.rng, np.subtract(self.size, 1) / 2
        depth = self.sheet(self.row - middle[0], self.col - middle[1], level)
        if rng.random() < 0.2:  # A floor or a side wall meets it at a crease.
            depth = depth - log_uniform(rng, 0.15, 3.6) * self.axes()[0].clip(0)
        return Layout(depth, self.texture() * np.ones_like(depth), np.full(depth.shape, rng.random() < 0.76))

    def with_solid(self, layout: Layout, level: float, contrast: float) -> Layout:
        rng, (along, across) = self.rng, self.axes()
        kind = rng.choice(list(_SOLIDS), p=list(_SOLIDS.values()))
        long, wide = (log_uniform(rng, 1.2, max(max(self.size) * 0.55, 8)) for _ in range(2))
        if not layout.presence.any():  # The first solid before the sky is often a large one.
            long, wide = (
                long + rng.uniform(0, 0.3) * max(self.size),
                wide + rng.uniform(0, 0.3) * max(self.size),
            )
        bulge, relief = 1 - (along / long) ** 2 - (across / wide) ** 2, np.zeros_like(along)
        if kind == "box" or (kind == "paint" and rng.random() < 0.5):
            inside = (abs(along) < long) & (abs(across) < wide)
        elif kind == "wire":
            bend = rng.normal(0, 0.015) * rng.integers(2) * along**2
            inside = (abs(across - bend) < rng.uniform(0.35, 1.3)) & (abs(along) < 4 * long + 4)
        elif kind == "ring":
            inside = abs(np.hypot(along, across) - long) < rng.uniform(0.5, 2)
        elif kind == "fence":
            inside = (across / rng.uniform(2.5, 9) % 1 < rng.uniform(0.2, 0.6)) & (bulge > -2)
        else:
            inside = bulge + rng.uniform(0, 0.4) * self.smooth(2) > 0
            if kind == "bush":
                relief = finer(rng.normal(0, log_uniform(rng, 0.3, 3), self.size))
            else:
                relief = -log_uniform(rng, 0.05, 0.9) * min(long, wide) * np.sqrt(bulge.clip(0))
        shade = log_uniform(rng, 1 / contrast, contrast) * self.texture()
        if kind == "paint":
            shade = shade * (log_uniform(rng, 0.01, 0.3) if rng.random() < 0.7 else 1)
            return layout._replace(albedo=np.where(inside, shade, layout.albedo))
        if kind == "ball" and rng.random() < 0.5:  # A matt ball is darker toward its rim.
            shade = shade * (rng.uniform(0.05, 0.5) + bulge.clip(0))
        depth = self.sheet(along, across, level) + relief
        front = inside & ((depth < layout.depth) | ~layout.presence)
        albedo = np.where(front, shade, layout.albedo)
        return Layout(np.where(front, depth, layout.depth), albedo, layout.presence | inside)

    def opening(self) -> Mask:
        """Return a slit, a hole, or the sky above a horizon."""
        rng, (along, across) = self.rng, self.axes()
        kind = rng.choice(["slit", "hole", "horizon", "margin"], p=[0.25, 0.55, 0.07, 0.13])
        if kind == "slit":
            return abs(across) < (0.5 if rng.random() < 0.4 else log_uniform(rng, 0.4, 3))
        if kind == "hole":
            distance = np.maximum if rng.random() < 0.5 else np.hypot
            return distance(abs(along), abs(across) * log_uniform(rng, 0.5, 2)) < log_uniform(rng, 1.2, 7)
        if kind == "horizon":
            return along + rng.uniform(0, 3) * self.smooth(3) > 0
        distance = (self.row, self.col, self.row[::-1], self.col[:, ::-1])[rng.integers(4)]
        return distance + rng.uniform(0, 1.5) * rng.integers(2) * self.smooth(3) < log_uniform(rng, 1, 8)

    def shadow(self) -> Image:
        """Return a factor that darkens all that lies beyond a line."""
        return np.where(self.axes()[0] > 0, log_uniform(self.rng, 0.02, 0.6), 1)

    def speckled(self, layout: Layout, window: float) -> Layout:
        """Make single pixels unlike their neighbours, as foliage, glints and a weak spatial prior do."""
        rng, (depth, albedo, presence) = self.rng, layout
        if rng.random() < 0.4:
            stray = finer(rng.random(self.size) < log_uniform(rng, 0.002, 1.3))
            depth = np.where(stray, finer(rng.uniform(0, window, self.size)), depth)
        if rng.random() < 0.4:
            presence = finer(smooth_noise(rng, self.size, log_uniform(rng, 0.2, 2.5)) > rng.normal(0, 0.7))
        if rng.random() < 0.6:
            shape = log_uniform(rng, 1, 20)
            albedo = albedo * finer(rng.gamma(shape, 1 / shape, self.size) + 1e-3)
        if rng.random() < 0.3:
            spots = finer(rng.random(self.size) < log_uniform(rng, 0.002, 0.05))
            albedo = np.where(spots, albedo * log_uniform(rng, 0.005, 200), albedo)
        return Layout(depth, albedo, presence)
