"""Runs a NumPyro program on a scan, and gives its sites.

Our own programs say more of a site in its `infer` dictionary:

    pixel_axis    the axis of the image's rows, or None for a site that is shared
    depth_scale   (origin, unit): the site is a depth, with value = origin + unit · (depth in the scan's own bins)
    bounds        (low, high), outside which its density is zero
    from_params   a function that gives its value from a model's `params`
    restated      it is not among those `params` itself
    corners       the name among those `params` of a gamma field's auxiliary variables
    relaxed       its density is evaluated between its whole values too
    joint_draw    a function of a key that draws it together with later sites, and with None for factors it obeys
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpyro
import numpyro.distributions as dist
from numpyro.primitives import Messenger, apply_stack

from lidar_ppl._util.errors import InputError
from lidar_ppl.likelihood.distributions import Counts
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.priors.distributions import FieldPrior

Program = Callable[[Scan], Any]

COUNTS = "counts"
_OBSERVATION = "lidar_ppl.observation"  # a message that NumPyro's own handlers pass over


class Site(NamedTuple):
    """`kind` is "latent", "observed", "deterministic" or "param". The `fn` of a param is its constraint.

    The hyperparameters that a field left unset are params too, named SITE.NAME, whose `fn` is their `Range`.
    """

    name: str
    kind: str
    fn: Any
    value: Any
    scale: Any = None
    infer: Mapping[str, Any] = {}
    plates: int = 0

    @property
    def base(self) -> Any:
        """The distribution without its plates and `to_event`, whose log-probabilities are not yet summed."""
        return unwrapped(self.fn)

    @property
    def is_field(self) -> bool:
        return isinstance(self.fn, FieldPrior)

    @property
    def is_factor(self) -> bool:
        return isinstance(self.base, dist.Unit)

    @property
    def support(self) -> Any:
        """Of one element, or of one event where its elements are tied, as on a simplex."""
        support = self.base.support
        while isinstance(support, dist.constraints.independent):
            support = support.base_constraint
        return support


def unwrapped(distribution: Any) -> Any:
    while isinstance(distribution, dist.Independent | dist.ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution


class _Unnamed(dict[str, Any]):
    """A message that a trace leaves out, and of which a user's handler may still ask the name."""

    def __missing__(self, key: str) -> str:
        return ""


def observe(scene: Scene, scan: Scan) -> None:
    """The site `counts` of our own models. Under `run` its value stays sparse; under NumPyro alone it is dense."""
    message = _Unnamed(type=_OBSERVATION, fn=scan.counts, args=(), kwargs={}, value=None)
    numpyro.sample(COUNTS, Counts(scene, scan).to_event(2), obs=apply_stack(message)["value"])


def run(
    program: Program,
    scan: Scan,
    choose: Callable[[Site], Any],
    hyperparameters: Mapping[str, Any] | None = None,
    deterministic: Mapping[str, Any] = {},
) -> dict[str, Site]:
    """The program's sites in order. Handlers around this call see none of them.

    Args:
        choose: Gives a latent site's value.
        hyperparameters: By name, for params and fields. Those that it lacks take their starting values. With None,
            a field's stay unset.
        deterministic: Values that replace those of deterministic sites.
    """
    with _Reader(scan, choose, hyperparameters, deterministic) as reader:
        program(scan)
    return reader.sites


def counts_site(sites: Mapping[str, Site]) -> Site:
    if COUNTS not in sites or sites[COUNTS].kind != "observed":
        found = "does not observe its site" if COUNTS in sites else "has no site"
        raise InputError(
            f"the program {found} 'counts'; end it with numpyro.sample('counts', distribution, obs=scan.counts())"
        )
    return sites[COUNTS]


class _Reader(Messenger):
    def __init__(
        self,
        scan: Scan,
        choose: Callable[[Site], Any],
        hyperparameters: Mapping[str, Any] | None,
        deterministic: Mapping[str, Any],
    ) -> None:
        super().__init__()
        self.scan, self.choose = scan, choose
        self.hyperparameters, self.deterministic = hyperparameters, deterministic
        self.sites: dict[str, Site] = {}

    def __enter__(self) -> "_Reader":
        super().__enter__()
        return self

    def process_message(self, msg: dict[str, Any]) -> None:
        msg["stop"], kind, name = True, msg["type"], msg.get("name", "")
        if kind == _OBSERVATION:
            msg["value"] = self.scan.histograms
        elif kind == "prng_key":  # for a param whose starting value is a function
            msg["value"] = jax.random.key(0)
        elif kind == "deterministic":
            msg["value"] = self.deterministic.get(name, msg["value"])
            self._add(Site(name, kind, None, msg["value"]))
        elif kind == "param":
            self._param(name, msg)
        elif kind == "sample":
            self._sample(name, msg)
        elif kind in ("control_flow", "mutable") or (
            kind == "plate" and msg["args"][1] not in (None, msg["args"][0])
        ):
            raise InputError(
                f"the program uses NumPyro's {'subsampling' if kind == 'plate' else kind.replace('_', ' ')}"
                f"{f' at {name!r}' * bool(name)}, which cannot be fitted; state its sites plainly, in whole plates"
            )

    def _param(self, name: str, msg: dict[str, Any]) -> None:
        if name in self.sites and self.sites[name].kind == "param":  # NumPyro lets a param be asked for again
            msg["value"] = self.sites[name].value
        elif msg["value"] is None:
            given = (self.hyperparameters or {}).get(name)
            msg["value"] = msg["fn"](*msg["args"], **msg["kwargs"]) if given is None else given
            if msg["value"] is None or isinstance(msg["value"], Mapping | list | tuple):
                raise InputError(
                    f"the param {name!r} does not start at one number or array; give it such a start"
                )
            self._add(
                Site(name, "param", msg["kwargs"].get("constraint", dist.constraints.real), msg["value"])
            )

    def _sample(self, name: str, msg: dict[str, Any]) -> None:
        fn = msg["fn"]
        if isinstance(unwrapped(fn), FieldPrior):
            if fn is not unwrapped(fn) or fn.batch_shape:
                raise InputError(f"the field {name!r} is a whole image already; sample it outside the plates")
            if msg["scale"] is not None:
                raise InputError(
                    f"the field {name!r} cannot be scaled; scale its own hyperparameters instead"
                )
            fn = self._filled(name, fn)
        if more := msg["kwargs"].get("sample_shape"):
            fn = fn.expand_by(more)
        site = Site(
            name,
            "latent" if msg["value"] is None else "observed",
            fn,
            msg["value"],
            msg["scale"],
            msg["infer"],
            len(msg["cond_indep_stack"]),
        )
        if site.kind == "latent":
            site = site._replace(value=self.choose(site))
            msg["value"] = site.value
        self._add(site)

    def _filled(self, site: str, fn: FieldPrior) -> FieldPrior:
        if self.hyperparameters is None or not (unset := fn.field.unset_ranges()):
            return fn
        values = {name: self.hyperparameters.get(f"{site}.{name}", x.start) for name, x in unset.items()}
        for name, limits in unset.items():
            self._add(Site(f"{site}.{name}", "param", limits, values[name]))
        return fn.with_field(fn.field.replace(**values))

    def _add(self, site: Site) -> None:
        if site.name in self.sites:
            raise InputError(f"the program has two sites named {site.name!r}; rename one")
        self.sites[site.name] = site
