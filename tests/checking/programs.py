"""Small programs with each kind of likelihood, and scans for them."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import sample

import lidar_ppl as lp
from tests.reference import BINS, INSTRUMENT, shape_at

PULSES = 200
SHAPE = shape_at(40.0)


def with_counts(law):
    """A program with one unknown in each pixel, whose counts follow law(flux, scan)."""

    def program(scan):
        with numpyro.plate_stack("pixel", scan.shape[:2]):
            flux = sample("flux", dist.Gamma(4.0, 3.0))[..., None] * SHAPE + 0.002
            counts = law(flux, scan)
            sample("counts", counts.to_event(1 - counts.event_dim), obs=scan.counts())

    return program


def dwell(scan):
    return scan.exposure()[..., None]


def first_photon_law(flux, scan, pulses=PULSES, xp=jnp):
    counts = xp.asarray(scan.counts())
    live = np.round(pulses * dwell(scan)).astype(int) - (xp.cumsum(counts, -1) - counts)
    return dist.Binomial(live, -jnp.expm1(-flux))


def afterpulse_law(flux, scan):
    before = jnp.pad(scan.counts(), ((0, 0), (0, 0), (5, 0)))[..., :BINS]
    return dist.Poisson(50 * dwell(scan) * flux + 0.4 * before)


poisson = with_counts(lambda flux, scan: dist.Poisson(PULSES * dwell(scan) * flux))
no_dwell = with_counts(lambda flux, scan: dist.Poisson(PULSES * flux))
first_photons = with_counts(first_photon_law)
afterpulses = with_counts(afterpulse_law)
overdispersed = with_counts(lambda flux, scan: dist.NegativeBinomial2(PULSES * dwell(scan) * flux, 2.0))
gaussian = with_counts(lambda flux, scan: dist.Normal(PULSES * flux, 3.0))
own_total = with_counts(lambda flux, scan: dist.Poisson(flux * (1 + scan.counts().sum(-1, keepdims=True))))


def first_photon_chances(flux):
    return np.exp(flux - flux.cumsum(-1)) * -np.expm1(-flux)


def first_photon_scan(size=(6, 8), pulses=PULSES):
    chances = first_photon_chances(1.5 * SHAPE + 0.002)
    counts = np.random.default_rng(0).multinomial(pulses, np.r_[chances, 0], size)[..., :-1]
    return lp.Scan.from_counts(counts, **INSTRUMENT)


def poisson_scan(size=(6, 8)):
    counts = np.random.default_rng(0).poisson(100 * (SHAPE + 0.002), (*size, BINS))
    return lp.Scan.from_counts(counts, **INSTRUMENT)
