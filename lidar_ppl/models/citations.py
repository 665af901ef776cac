"""What to cite for a result."""

import json
from typing import Any

from lidar_ppl.results.migrations import root_attribute

_DETECTION = (
    'Y. Altmann, X. Ren, A. McCarthy, G. S. Buller and S. McLaughlin, "Robust Bayesian target detection algorithm for '
    'depth imaging from sparse single-photon data", IEEE Transactions on Computational Imaging 2(4), 456–467 (2016)'
)
PAPERS = {
    "fast-detection": 'J. Tachella, Y. Altmann, S. McLaughlin and J.-Y. Tourneret, "Fast surface detection in '
    'single-photon lidar waveforms", EUSIPCO 2019',
    "spatial-detection": _DETECTION,
    "matched-filter": _DETECTION,
    "multi-return": 'S. Hernández-Marín, A. M. Wallace and G. J. Gibson, "Markov chain Monte Carlo algorithms for 3D '
    'ranging and imaging", Heriot-Watt University',
    "unmixing": 'Y. Altmann, A. Maccarone, A. McCarthy, G. Newstadt, G. S. Buller, S. McLaughlin and A. Hero, "Robust '
    'spectral unmixing of sparse multispectral lidar waveforms using gamma Markov random fields", IEEE Transactions on '
    "Computational Imaging 3(4), 658–670 (2017)",
    "classification": 'M. A. A. Belmekki, R. Tobin, G. S. Buller, S. McLaughlin and A. Halimi, "Fast task-based '
    'adaptive sampling for 3D single-photon multispectral lidar data", IEEE Transactions on Computational '
    "Imaging 8 (2022)",
}


def citations(result: Any) -> list[str]:
    """This package, at the version that made the result, and the model's paper if it has one."""
    version = json.loads(result.attrs["versions"])["lidar-ppl"]
    paper = PAPERS.get(root_attribute(result.attrs, "family"))
    return [f"lidar_ppl {version}: Bayesian single-photon lidar in JAX", *([paper] if paper else [])]
