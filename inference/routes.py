"""Which engine fits each model with each kind of prior in each slot, as the table in docs/engines.md.

python inference/routes.py
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import numpyro.distributions as dist

import lidar_ppl as lp
from lidar_ppl.fitting import resolve
from lidar_ppl.priors import DepthField, Gamma, GammaField, HierarchicalGamma, Ising, SecondOrderField

SIZE, BINS = (3, 4), 64
EACH, SPECTRA = np.ones(SIZE), np.array([[1.0, 2.0]])
PHOTONS = {
    "`Gamma`": Gamma(3.0),
    "`GammaField`": GammaField(),
    "`HierarchicalGamma`": HierarchicalGamma(),
    "`LocalField`": SecondOrderField(),
    "a distribution": dist.LogNormal(),
    "one for each pixel": dist.LogNormal(EACH),
}
PRIORS = {
    "labels": {
        "`Ising`": Ising(),
        "`LocalField`": SecondOrderField(),
        "a distribution": dist.Bernoulli(0.3),
        "one for each pixel": dist.Bernoulli(0.3 * EACH),
    },
    "depths": {
        "`PairField`": DepthField(),
        "`LocalField`": SecondOrderField(),
        "a distribution": dist.Uniform(10.0, 50.0),
        "one for each pixel": dist.Uniform(10 * EACH, 50.0),
    },
    "signal": PHOTONS,
    "background": PHOTONS,
}
MODELS = [name for name in lp.models.BY_NAME if name not in ("matched-filter", "video", "terrain")]


def route(name: str, slot: str, prior: Any, **options: Any) -> str:
    kind, instrument = lp.models.BY_NAME[name], {"irf": [1, 3, 1], "bin_width": 1e-10}
    if kind.takes_bands:
        instrument |= {"endmembers": SPECTRA.T, "classes": lp.Classes.of(SPECTRA, SPECTRA)}
    if slot not in vars(kind()):
        return "–"
    try:
        request = resolve(kind(**{slot: prior}), options)
        request.check(lp.Scan.blank((*SIZE, *[2] * kind.takes_bands, BINS), **instrument))
    except lp.InputError:
        alone = name == "multi-return" and not options and route(name, slot, prior, max_returns=1)
        return f"{alone}¹" if alone else "–"
    return request.engine.name


def table() -> Iterator[str]:
    yield f"| slot | prior | {' | '.join(f'`{name}`' for name in MODELS)} |"
    yield "|---" * (len(MODELS) + 2) + "|"
    for slot, priors in PRIORS.items():
        for words, prior in priors.items():
            yield f"| `{slot}` | {words} | {' | '.join(route(name, slot, prior) for name in MODELS)} |"


if __name__ == "__main__":
    print(*table(), sep="\n")
