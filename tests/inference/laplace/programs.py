"""What the programs of these tests share."""

import json

import numpy as np
import numpyro
import numpyro.distributions as dist

import lidar_ppl as lp

TIME = np.arange(64)


def bump(depth, width=2.0, xp=np):
    return xp.exp(-0.5 * ((TIME - depth[..., None]) / width) ** 2) / width / np.sqrt(2 * np.pi)


def scan_of(counts, **more):
    return lp.Scan.from_counts(counts, **{"irf": bump(np.array(32.0))[20:45], "bin_width": 5e-11, **more})


def pixels(scan):
    return numpyro.plate_stack("pixel", (scan.rows, scan.cols))


def observe(scan, rate):
    numpyro.sample("counts", dist.Poisson(scan.exposure()[..., None] * rate).to_event(1), obs=scan.counts())


def fit(scan, program, **options):
    return lp.fit(scan, program, engine="laplace", progress=False, **options)


def findings(result):
    return json.loads(result.attrs["findings"])
