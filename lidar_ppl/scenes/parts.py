"""What scenes are built from."""

import numpy as np

Truth = dict[str, np.ndarray]


def spad_response(sigma: float) -> np.ndarray:
    """A Gaussian of `sigma` bins, with a fifth of the photons delayed as in a detector's diffusion tail."""
    time = np.arange(-np.ceil(4 * sigma), np.ceil(16 * sigma) + 1)
    pulse = np.exp(-0.5 * (time / sigma) ** 2)
    tail = np.convolve(pulse, np.exp(-np.arange(time.size) / (3 * sigma)))[: time.size]
    return 0.8 * pulse / pulse.sum() + 0.2 * tail / tail.sum()


def grid(size: tuple[int, int]) -> tuple[np.ndarray, ...]:
    """Each pixel's middle, from 0 to 1 down and across."""
    return np.meshgrid(*((np.arange(length) + 0.5) / length for length in size), indexing="ij")
