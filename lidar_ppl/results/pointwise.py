"""ArviZ's `log_likelihood` group. A fit's own has each pixel's label, depth, signal and background integrated out."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import logsumexp

from lidar_ppl.inference.evidence.background_only import log_background_alone
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.priors import Gamma, Potts
from lidar_ppl.priors.numpyro_prior import NumPyroPrior
from lidar_ppl.results.maps import PIXEL
from lidar_ppl.results.posterior import Posterior

# Discrete labels give tied values, and ArviZ refuses a tail of weights that are all equal.
_TIE_BREAK = 1e-7

MARGINAL, CONDITIONAL = "marginal", "conditional"
_RECORDED, _EQUIVALENT = "the recorded counts", "the Poisson equivalent of piled-up counts"
# All that `arviz.compare` checks, in 0.23 and in 1.x, is the number of observations. So each kind has its own number
# of empty observations after those of the pixels, and ArviZ refuses to compare two kinds.
_EMPTY_OBSERVATIONS = {
    (MARGINAL, _RECORDED): 0,
    (CONDITIONAL, _RECORDED): 1,
    (MARGINAL, _EQUIVALENT): 2,
    (CONDITIONAL, _EQUIVALENT): 3,
}


def with_log_likelihood(
    posterior: Posterior,
    scan: Scan,
    background: Gamma | NumPyroPrior,
    log_bayes_factor: Float[np.ndarray, "row col *class"],
    labels: Potts | None = None,
    log_prior: Float[np.ndarray, "*pixel label"] | float = 0.0,
) -> Posterior:
    """At each draw of the fields, under the pixel's prior given its neighbours' labels. With no draws, nothing."""
    if not (fields := posterior.groups.get("posterior_fields")):
        return posterior
    _, drawn = fields["label" if "label" in fields else "presence"]
    mixture = background.as_gammas() if isinstance(background, NumPyroPrior) else [(1.0, background)]
    alone = logsumexp([np.log(weight) + log_background_alone(scan, prior) for weight, prior in mixture], 0)
    own = np.moveaxis(np.pad(np.atleast_3d(log_bayes_factor), ((0, 0), (0, 0), (1, 0))), -1, 0)
    best, values = own.max(0), np.empty(drawn.shape)
    given = jax.device_put((np.float32(own - best), np.moveaxis(np.array(log_prior, ndmin=3), -1, 0), labels))
    for draw in np.ndindex(drawn.shape[:2]):
        values[draw] = alone + best + np.asarray(_over_labels(*given, drawn[draw]))
    group = {"counts": log_likelihood_variable(values, MARGINAL, scan), "draw": fields["draw"]}
    return posterior._replace(groups={**posterior.groups, "log_likelihood": group})


def log_likelihood_variable(values: Float[np.ndarray, "chain draw row col"], kind: str, scan: Scan) -> Any:
    """Return the axes, values and attributes of the variable `counts`, for values of this kind on this scan."""
    counts = _EQUIVALENT if "pile-up" in scan.corrected else _RECORDED
    axes: tuple[str, ...] = PIXEL
    if empty := _EMPTY_OBSERVATIONS[kind, counts]:
        axes, values = (
            ("observation",),
            np.pad(values.reshape(*values.shape[:2], -1), ((0, 0), (0, 0), (0, empty))),
        )
    return ("chain", "draw", *axes), _without_ties(values), {"kind": kind, "of": counts}


def _without_ties(values: Float[np.ndarray, "chain draw *pixel"]) -> Float[np.ndarray, "chain draw *pixel"]:
    """Each pixel's lowest values, moved apart in place."""
    nudge = _TIE_BREAK * np.random.default_rng(0).random((*values.shape[:2], *[1] * (values.ndim - 2)))
    return np.subtract(values, nudge, out=values, where=values == values.min((0, 1)))


@jax.jit
def _over_labels(own: Array, log_prior: Array, labels: Potts | None, drawn: Array) -> Float[Array, "row col"]:
    prior = log_prior + (labels.conditional_logits(drawn) if labels else jnp.zeros_like(own))
    return reduce(jnp.logaddexp, own + prior) - reduce(jnp.logaddexp, prior)
