"""Scenes with light that is no surface, and scenes with surfaces that look like it."""

import numpy as np
from scipy import ndimage

import lidar_ppl as lp

TIME, (ROW, COL) = np.arange(400), np.indices((40, 40))
WALL = 300 + 0.5 * COL
SIGN = np.hypot(ROW - 17, COL - 22) < 3
BOX = (abs(ROW - 20) < 9) & (abs(COL - 17) < 8)


def returned(signal, depth, deviation=2.0):
    lag = (TIME - (depth + 0.0 * ROW)[..., None]) / deviation
    return (signal + 0.0 * ROW)[..., None] * np.exp(-0.5 * lag**2) / (deviation * np.sqrt(2 * np.pi))


def scan_of(rate, background=10, dwell=None):
    counts = np.random.default_rng(0).poisson(
        (rate + background / TIME.size) * (1 if dwell is None else dwell[..., None])
    )
    pulse = np.exp(-0.5 * (np.arange(-10, 11) / 2) ** 2)
    return lp.Scan.from_counts(counts, irf=pulse, bin_width="50ps", dwell=dwell)


def blurred(rate, deviation):
    return ndimage.gaussian_filter(rate, (deviation, deviation, 0), mode="constant")


RETROREFLECTOR = returned(4000 * SIGN, 180)
WINDOW = returned(100 + 2 * ROW, 15 + 0.02 * COL)
FOG = returned(12 * (abs(COL - 8) < 3), 90, 10)
GLARE = 0.05 * blurred(RETROREFLECTOR, 3) + 1e-3 * RETROREFLECTOR.sum(0)
