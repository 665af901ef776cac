"""The NumPyro sites that our models' programs are written with.

A site has the name and the shape of its entry in `params`, but for two kinds of field. A field of photons is one
site, NAME_field, with any corners; a depth field is `depth_field`, in its own unit.
"""

from collections.abc import Callable
from functools import partial, singledispatch
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray
from numpyro.primitives import Messenger

from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.program.trace import observe
from lidar_ppl.likelihood.poisson import photon_totals
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import slots
from lidar_ppl.priors import DepthField, Gamma, GammaField, HierarchicalGamma, Ising, LocalField
from lidar_ppl.priors.capabilities import overridden
from lidar_ppl.priors.distributions import FieldPrior, ImagePrior, InLayers, QuickGamma
from lidar_ppl.priors.field import Field
from lidar_ppl.priors.gamma_field import GammaFieldState, corners_name
from lidar_ppl.priors.guided_field import GuidedField, count_contrasts
from lidar_ppl.priors.hierarchical_gamma import SHAPE_OF_SHAPE
from lidar_ppl.priors.numpyro_prior import NumPyroPrior
from lidar_ppl.priors.smooth_image import smoothed
from lidar_ppl.priors.uniform import Uniform
from lidar_ppl.priors.window_depths import Depths, on_window
from lidar_ppl.priors.window_field import WindowField

__all__ = [
    "QuickGamma",
    "depths",
    "dist",
    "each",
    "factor",
    "field",
    "fixed",
    "gamma_field",
    "guided",
    "is_on",
    "labels",
    "observe",
    "photons",
    "presence",
    "smooth_image",
    "stacked",
]

Shape = tuple[int, ...]


def each(name: str, distribution: dist.Distribution, shape: Shape, axis: int | None = 0, **infer: Any) -> Any:
    """Independent draws. `axis` is that of the image's rows, or None for a site that all pixels share."""
    whole = distribution.expand(shape).to_event(len(shape))
    return numpyro.sample(name, whole, infer={"pixel_axis": axis, **infer})


def field(name: str, prior: Field, size: Shape, log_weights: Any = None, **infer: Any) -> Any:
    return numpyro.sample(name, FieldPrior(prior, size, log_weights), infer=infer)


def labels(name: str, prior: Any, size: Shape, log_weights: Any) -> Array:
    """Labels from 0, under a field or a distribution or None, and with these weights on (..., label) beside."""
    number = jnp.shape(log_weights)[-1]
    if isinstance(prior, Field):
        own = (
            prior if isinstance(prior, Ising) and number == 2 else slots.label_field(prior, number, "labels")
        )
        return field(name, own, size, log_weights)
    logits = log_weights + slots.log_label_weights(prior, number)
    if number == 2:
        return each(name, dist.Bernoulli(logits=logits[..., 1] - logits[..., 0]), size)
    return each(name, dist.Categorical(logits=logits), size)


def presence(prior: Any, size: Shape, log_odds: Any = None) -> Array:
    """As `labels`, with these odds of a surface beside the prior's."""
    if log_odds is None and isinstance(prior, Ising):
        return field("presence", prior, size)
    odds = jnp.asarray(0.0 if log_odds is None else log_odds)
    return labels("presence", prior, size, jnp.stack([0 * odds, odds], -1))


def factor(name: str, log_weight: Array) -> None:
    numpyro.factor(name, log_weight)


def fixed(name: str, value: Any, shape: Shape) -> Array:
    return numpyro.deterministic(name, jnp.broadcast_to(value, shape))


def stacked(number: int, state: Callable[[], object], scan: Scan) -> dict[str, Array]:
    """The sites that `state` makes, once for each of so many slots. In `params` the slots are each one's last axis."""
    slots = [_InSlot(slot, scan) for slot in range(number)]
    for slot in slots:
        with slot:
            state()
    return {
        name: numpyro.deterministic(name, jnp.stack([slot.params[name] for slot in slots], -1))
        for name in slots[0].params
    }


class _InSlot(Messenger):
    """Adds the slot's number to the sites' names, and collects what would have been their `params`."""

    def __init__(self, slot: int, scan: Scan) -> None:
        super().__init__()
        self.slot, self.scan, self.params = slot, scan, dict[str, Array]()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "deterministic":
            msg["stop"], self.params[msg["name"]] = True, msg["value"]
        elif msg["type"] == "sample":
            name, own = msg["name"], msg["infer"]
            msg["name"], msg["infer"] = (
                f"{name}_{self.slot}",
                own
                | {
                    "from_params": partial(_of_slot, own.get("from_params", itemgetter(name)), self.slot),
                    "restated": True,
                    "stacked_as": None if own.get("restated") or msg["is_observed"] else name,
                    "shifted_by": tuple(f"{x}_{self.slot}" for x in own.get("shifted_by", ())),
                },
            )
            if name == "depth_bin":
                msg["infer"]["depth_scale"] = self.scan.to_input_bins(0.0), self.scan.stride
            if "joint_draw" in own:
                msg["infer"]["joint_draw"] = partial(_draw_in_slot, own["joint_draw"], self.slot)

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and (name := msg["infer"]["stacked_as"]):
            self.params[name] = msg["value"]


def is_on(strength: Any) -> bool:
    """Whether a part of a prior with this strength may have any effect."""
    return strength is not None and (isinstance(strength, jax.core.Tracer) or bool(strength))


def smooth_image(name: str, shape: Shape) -> Array:
    """Standard normal in each pixel. The site holds the white noise that it is made from."""
    return smoothed(each(name, dist.Normal(), shape))


def guided(
    prior: Any, relief: Array | None, scan: Scan, counts: Array | None = None, logits: Array | None = None
) -> Any:
    """The field about this relief. With an `edge_weight`, its jumps follow `counts`, by default the scan's.

    `logits` add to the log-odds of each jump.
    """
    size, contrasts = scan.shape[:2], None
    if isinstance(prior, DepthField) and prior.edge_weight is None:
        prior = prior.replace(edge_weight=0.0)
    if is_on(getattr(prior, "edge_weight", None)) and isinstance(prior, DepthField):
        counts = photon_totals(scan.histograms).reshape(size) if counts is None else counts
        contrasts = count_contrasts(counts, jnp.asarray(scan.exposure()))
    if logits is not None:
        if not isinstance(prior, DepthField):
            raise InputError(
                f"{type(prior).__name__} has no jumps for guide_weight to raise; leave that unset"
            )
        contrasts = logits if contrasts is None else logits + jnp.asarray(prior.edge_weight) * contrasts
        prior = prior.replace(edge_weight=1.0)
    if relief is None and contrasts is None:
        return prior
    return GuidedField(on_window(prior, scan)[0], jnp.zeros(size) if relief is None else relief, contrasts)


def photons(name: str, prior: Any, shape: Shape, axis: int | None = 0) -> Any:
    """A positive array under any of our priors on photons, or a NumPyro distribution."""
    return _photons(prior, name, shape, axis)


def gamma_field(name: str, prior: GammaField, shape: Shape, corners: str = "corners") -> Array:
    """Its values. `corners` names its auxiliary variables among the `params`."""
    joined = partial(_joined, prior, name, corners)
    state = prior.unflatten_state(
        field(f"{name}_field", prior, shape[:2], from_params=joined, restated=True, corners=corners),
        shape[:2],
    )
    numpyro.deterministic(corners, state.corners)
    return numpyro.deterministic(name, state.values.reshape(state.values.shape + shape[2:]))


def depths(prior: Depths, scan: Scan, *layers: int, shifted_by: tuple[str, ...] = ()) -> Array:
    """`depth_bin`. With no prior it is uniform over the window. A field may be `shifted_by` other sites."""
    low, high = scan.to_input_bins(-0.5), scan.to_input_bins(scan.bins - 0.5)
    shape = *scan.shape[:2], *layers
    if isinstance(prior, WindowField):
        placed, unit = on_window(prior, scan)
        infer = {
            "from_params": partial(_in_widths, scan, unit),
            "restated": True,
            "shifted_by": shifted_by,
            "depth_scale": (0.5 / unit, 1 / unit),
        }
        depth = field("depth_field", placed, scan.shape[:2], **infer)
        return numpyro.deterministic("depth_bin", scan.to_input_bins(depth * unit - 0.5).reshape(shape))

    distribution = _in_layers(prior.distribution, shape, 0) if prior else dist.Uniform(low, high)
    return each("depth_bin", distribution, shape, bounds=(low, high), from_params=partial(_in_window, scan))


@singledispatch
def _photons(prior: Any, name: str, shape: Shape, axis: int | None) -> Any:
    raise NotImplementedError


@_photons.register
def _(prior: Gamma, name: str, shape: Shape, axis: int | None) -> Any:
    if overridden(prior, Gamma, ("log_density", "log_prob")):
        whole = ImagePrior(prior, shape, _has_layers_last(shape, axis))
        return numpyro.sample(name, whole, infer={"pixel_axis": axis})
    infer = {}
    if overridden(prior, Gamma, ("sample",)):
        infer["joint_draw"] = partial(
            _draw_one, name, ImagePrior(prior, shape, _has_layers_last(shape, axis))
        )
    concentration, rate = prior.shape_and_rate()
    return each(name, QuickGamma(concentration, _by_pixel(rate, shape, axis)), shape, axis, **infer)


@_photons.register
def _(prior: Uniform, name: str, shape: Shape, axis: int | None) -> Any:
    return each(name, dist.Uniform(0, 2 * _by_pixel(prior.mean, shape, axis)), shape, axis)


@_photons.register
def _(prior: NumPyroPrior, name: str, shape: Shape, axis: int | None) -> Any:
    return each(name, _in_layers(prior.distribution, shape, axis), shape, axis)


@_photons.register
def _(prior: GammaField, name: str, shape: Shape, axis: int | None) -> Any:
    if axis == 1:  # bands
        prior, shape = prior.replace(layers=shape[0]), shape[1:]
    return gamma_field(name, prior, shape, corners_name(name))


@_photons.register
def _(prior: LocalField, name: str, shape: Shape, axis: int | None) -> Any:
    given = partial(_reshaped, name, shape[:2])
    values = field(f"{name}_field", prior.replace(positive=True), shape[:2], from_params=given, restated=True)
    return numpyro.deterministic(name, values.reshape(shape))


@_photons.register
def _(prior: HierarchicalGamma, name: str, shape: Shape, axis: int | None) -> Any:
    prior = slots.with_least_mean(prior)
    draw = partial(_draw_hierarchy, prior, name, shape)
    concentration = each(f"{name}_shape", dist.Gamma(SHAPE_OF_SHAPE), (), None, joint_draw=draw)
    scale = each(f"{name}_scale", dist.InverseGamma(1.0, prior.mean), (), None)
    values = each(name, QuickGamma(concentration, 1 / scale), shape, axis)
    factor = jnp.where(concentration * scale >= prior.min_mean, 0, -jnp.inf)
    if overridden(prior, HierarchicalGamma, ("log_density",)):
        given = values, concentration, scale
        factor += prior.log_density(*given) - HierarchicalGamma.log_density(prior.replace(min_mean=0), *given)
    numpyro.factor(f"least_{name}", factor)
    return values


# These are no closures, so that a trace can be pickled, as NumPyro's guides do.


def _of_slot(from_params: Callable[[dict[str, Any]], Array], slot: int, params: dict[str, Any]) -> Array:
    return from_params({name: x[..., slot] for name, x in params.items() if jnp.shape(x)[-1:] > (slot,)})


def _draw_in_slot(
    draw: Callable[[PRNGKeyArray], dict[str, Any]], slot: int, key: PRNGKeyArray
) -> dict[str, Any]:
    return {f"{name}_{slot}": value for name, value in draw(key).items()}


def _in_widths(scan: Scan, unit: float, params: dict[str, Any]) -> Array:
    return (scan.from_input_bins(_reshaped("depth_bin", scan.shape[:2], params)) + 0.5) / unit


def _in_window(scan: Scan, params: dict[str, Any]) -> Array:
    depth = params["depth_bin"]
    return depth if scan.period is None else scan.to_input_bins(scan.from_input_bins(depth))


def _joined(prior: GammaField, name: str, corners: str, params: dict[str, Any]) -> Array:
    *layers, rows, cols = jnp.shape(params[corners])
    return prior.flatten_state(
        GammaFieldState(_reshaped(name, (*layers, rows - 1, cols - 1), params), params[corners])
    )


def _reshaped(name: str, shape: Shape, params: dict[str, Any]) -> Array:
    """An image may have a last axis for its one return."""
    return jnp.reshape(jnp.asarray(params[name]), shape)


def _draw_one(name: str, distribution: dist.Distribution, key: PRNGKeyArray) -> dict[str, Any]:
    return {name: distribution.sample(key)}


def _draw_hierarchy(prior: HierarchicalGamma, name: str, shape: Any, key: PRNGKeyArray) -> dict[str, Any]:
    names = name, f"{name}_shape", f"{name}_scale", f"least_{name}"
    return dict(zip(names, (*prior.sample(key, shape), None), strict=True))


def _in_layers(distribution: dist.Distribution, shape: Shape, axis: int | None) -> dist.Distribution:
    return (
        InLayers(distribution, shape)
        if distribution.batch_shape and _has_layers_last(shape, axis)
        else distribution
    )


def _has_layers_last(shape: Shape, axis: int | None) -> bool:
    return axis == 0 and len(shape) == 3


def _by_pixel(values: Any, shape: Shape, axis: int | None) -> Array:
    return jnp.asarray(values)[..., None] if _has_layers_last(shape, axis) else jnp.asarray(values)
