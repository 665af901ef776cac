"""Unmixes one spectrum of counts by maximum likelihood."""

from itertools import combinations

import numpy as np
import scipy
from jaxtyping import Bool, Float
from scipy import special

Spectrum = Float[np.ndarray, "band"]
Spectra = Float[np.ndarray, "band material"]

_PRICE = 8.0  # nats that a material or an anomaly must gain, beyond the spectrum's own misfit
_BAND_PRICE = 1.5  # and each band of an anomaly
_MOST_PHOTONS = 1000  # that count in a band, since no endmember is known to better than 3%
_EDGES = 34  # at most, at which an anomaly may begin and end


def fit_abundance(counts: Spectrum, spectra: Spectra, rounds: int = 4) -> Float[np.ndarray, "material"]:
    """By reweighted non-negative least squares."""
    expected = np.full(counts.size, counts.mean())
    for _ in range(rounds):
        weight = (expected + 0.05 * counts.mean() + 1e-12) ** -0.5
        found = scipy.optimize.nnls(spectra * weight[:, None], counts * weight, maxiter=100 * spectra.size)[0]
        expected = spectra @ found
    return found


def explain(counts: Spectrum, spectra: Spectra) -> tuple[Float[np.ndarray, "material"], Spectrum]:
    """The abundances of as few materials as will do, and the excess photons in one run of bands, if any."""
    trust = min(1, _MOST_PHOTONS / counts.mean())
    odd = _anomalous(trust * counts, trust * spectra)
    found = _sparse_fit(trust * counts[~odd], trust * spectra[~odd])
    return found, odd * (counts - spectra @ found).clip(0)


def _anomalous(counts: Spectrum, spectra: Spectra) -> Bool[np.ndarray, "band"]:
    def cost(odd: np.ndarray) -> float:
        expected = spectra @ fit_abundance(counts[~odd], spectra[~odd], 2) + 1e-12
        misfit = special.kl_div(counts, expected)[~odd | (counts < expected)].sum()
        return misfit + _PRICE * odd.any() + _BAND_PRICE * odd.sum()

    band = np.arange(counts.size)
    if cost(band < 0) < _PRICE + counts.size / 2:
        return band < 0
    edges = np.unique(np.linspace(0, counts.size, _EDGES).round())
    runs = ((band >= a) & (band < b) for a, b in combinations(edges, 2) if b - a <= counts.size / 2)
    return min([band < 0, *runs], key=cost)


def _sparse_fit(counts: Spectrum, spectra: Spectra) -> Float[np.ndarray, "material"]:
    """Drops one material after another while that costs little."""

    def fit(chosen: np.ndarray) -> tuple[float, np.ndarray]:
        found = np.zeros(chosen.size)
        found[chosen] = fit_abundance(counts, spectra[:, chosen])
        return special.kl_div(counts, spectra @ found + 1e-12).sum(), found

    misfit, best = fit(np.ones(spectra.shape[1], bool))
    price = _PRICE * max(1, 2 * misfit / counts.size)
    while (used := np.flatnonzero(best)).size > 1:
        tries = (fit((best > 0) & (np.arange(best.size) != material)) for material in used)
        worse, fewer = min(tries, key=lambda found: found[0])
        if worse > misfit + price:
            break
        misfit, best = worse, fewer
    return best
