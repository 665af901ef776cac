"""A program on one scan, checked, as functions of its latent values and its hyperparameters."""

import copy
import math
import traceback
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import distributions as dist
from numpyro import handlers, validation_enabled
from numpyro.ops.provenance import eval_provenance

from lidar_ppl._compute.reuse import Reusable, forget_earlier_traces
from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError, unknown
from lidar_ppl.inference.mcmc.general.layout import Layout
from lidar_ppl.inference.mmle import Search
from lidar_ppl.inference.program.density import check_counts, counts_terms, is_sparse, log_terms
from lidar_ppl.inference.program.trace import COUNTS, Site, counts_site, run
from lidar_ppl.likelihood.distributions import Counts
from lidar_ppl.measurement.histograms import Histograms, from_array, with_room
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.priors import Range

Values = dict[str, Any]
Sites = dict[str, Site]


class Statement:
    """
    Args:
        program: Of the hyperparameters' values, and the scan.
        outer: The hyperparameters that `program` reads from those values, and not by a site.
        fixed: Values of params, of fields' hyperparameters and of shared sites, that are not to be learned.
        options: The names that a user might have meant instead of one of those.

    Attributes:
        counts: What the site `counts` observes. Histograms are stored `with_room`, as are the scan's.
        searches: The hyperparameters to learn.
        latent: The shape and type of each latent site, in the program's order.
        layouts: Of every site but the params.
        fields: The sites that are a `FieldPrior`.
        reads: For each site's term, the latent sites and the hyperparameters that it depends on.
    """

    def __init__(
        self,
        program: Callable[[Values, Scan], Any],
        scan: Scan,
        outer: Mapping[str, Range] = {},
        fixed: Mapping[str, Any] = {},
        options: tuple[str, ...] = (),
    ) -> None:
        forget_earlier_traces()
        self.program, self.size = program, scan.shape[:2]
        self.scan = scan.replace(histograms=with_room(scan.histograms))
        self.fixed: Values = {name: limits.start for name, limits in outer.items()}
        self.counts: Any = None
        self.searches: dict[str, Range | Search] = dict(outer)
        try:
            observed, params = Reusable(self._discover)()
        except Exception as error:
            raise _explained(error) from (None if isinstance(error, InputError) else error)
        if held := {x: y for x, y in fixed.items() if x in self.latent and self.layouts[x].axis is None}:
            rest = {name: value for name, value in fixed.items() if name not in held}
            vars(self).update(vars(Statement(self._given(held), scan, outer, rest, options)))
            return
        if observed is not None:
            self.counts = np.asarray(observed)
        if self.sparse and not isinstance(self.counts, Histograms):
            self.counts = with_room(from_array(self.counts))
        self.searches |= {name: _search(name, *own) for name, own in params.items()}
        if clash := set(options) & set(params):
            raise InputError(f"the param {min(clash)!r} has the name of an option; rename it")
        for name, value in fixed.items():
            if name not in self.searches:
                raise unknown("option or hyperparameter", name, [*options, *self.searches])
            self.fixed[name] = _checked(name, value, self.searches.pop(name), params.get(name))
        self._read_dependencies()

    def on(self, scan: Scan) -> "Statement":
        """The same program, with the same counts, for another dwell."""
        other = copy.copy(self)
        vars(other).pop("probed", None)
        other.scan = scan
        return other

    def run(self, values: Values, hyperparameters: Values, counts: Any = None) -> Sites:
        return self.run_choosing(lambda site: values[site.name], hyperparameters, counts)

    def run_choosing(
        self, choose: Callable[[Site], Any], hyperparameters: Values, counts: Any = None
    ) -> Sites:
        given = self.fixed | hyperparameters
        scan, dwell = self.scan, self.scan.exposure()
        if not dwell.all():  # few distributions are valid at a rate of zero; `term` leaves these pixels out
            scan = scan.replace(dwell=np.where(dwell > 0, dwell, dwell.max() or 1))
        sites = run(partial(self.program, given), scan, choose, given)
        return sites if counts is None else sites | {COUNTS: sites[COUNTS]._replace(value=counts)}

    def term(self, site: Site, normalised: bool = False) -> Array:
        """A site's log-density: an image if it has a term for each pixel, or else one number. NaN becomes −∞.

        Unless it is to be `normalised`, that of the counts may lack a constant.
        """
        if site.name == COUNTS:
            total = jnp.where(self.scan.exposure() > 0, counts_terms(site, self.scan, normalised), 0)
        else:
            terms, layout = log_terms(site), self.layouts[site.name]
            by_pixel = layout.axis is not None and terms.ndim >= layout.axis + 2
            total = layout.total(terms, self.size) if by_pixel else terms.sum()
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def terms(self, sites: Sites, normalised: bool = False) -> dict[str, Array]:
        return {
            name: self.term(x, normalised) for name, x in sites.items() if x.kind in ("latent", "observed")
        }

    def starts(self) -> Values:
        """The hyperparameters where their searches start."""
        searches = {name: Search.of(limits) for name, limits in self.searches.items()}
        return {name: x.constrain(jnp.asarray(x.start, float)) for name, x in searches.items()}

    def probe_values(self) -> Values:
        """Return a value for each latent site that depends on nothing but the supports."""

        def probe() -> Values:
            sites = self.run_choosing(_probe, self.starts())
            return {name: sites[name].value for name in self.latent}

        return jax.jit(probe)()

    def counts_site_on(self) -> Callable[[Scan], Site]:
        """Return a function that gives the site `counts` on another scan, at the `probe_values`."""
        values, starts = self.probe_values(), self.starts()

        def site_on(other: Scan) -> Site:
            # As in a fit, arguments that are not valid only make a term impossible.
            with validation_enabled(False):
                return self.on(other).run(values, starts)[COUNTS]

        return site_on

    @cached_property
    def probed(self) -> dict[str, np.ndarray]:
        """The terms at values that depend on nothing but the supports, by which two programs can be told apart."""

        def probe(counts: Any) -> dict[str, Array]:
            sites = self.run_choosing(_probe, self.starts(), counts)
            derived = {
                name: jnp.sum(abs(1.0 * x.value)) for name, x in sites.items() if x.kind == "deterministic"
            }
            return self.terms(sites, True) | derived

        return jax.device_get(Reusable(probe)(self.counts))

    def fingerprint(self) -> dict[str, str]:
        finite = {name: x.astype(float)[np.isfinite(x)] for name, x in self.probed.items()}
        return {name: f"{x.size} terms, {abs(x).sum():.5e}" for name, x in finite.items()}

    def _given(self, values: Values) -> Callable[[Values, Scan], Any]:
        """Return the program with these shared sites observed."""
        data = {}
        for name, value in values.items():
            array, like = np.asarray(value), self.latent[name]
            if array.dtype.kind not in "iuf" or array.shape != like.shape:
                raise InputError(f"{name} is {value!r}; give numbers of shape {like.shape}")
            data[name] = array.astype(like.dtype)
        return handlers.condition(self.program, data)

    def _discover(self) -> tuple[Any, Values]:
        """Shapes are read while this is traced. Values may be tracers then, and so are returned."""
        sites = self.run_choosing(_probe, {})
        counts = counts_site(sites)
        check_counts(counts, self.scan)
        self.sparse, self.by_bin = is_sparse(counts), not counts.base.event_dim
        self.knows_bins = isinstance(counts.base, Counts)
        self.counts = None if isinstance(counts.value, jax.core.Tracer) else counts.value
        self.latent = {
            name: jax.ShapeDtypeStruct(site.value.shape, site.value.dtype)
            for name, site in sites.items()
            if site.kind == "latent"
        }
        if not self.latent:
            raise InputError("the program has no latent site; give it an unknown to fit, with numpyro.sample")
        self.discrete = {name for name in self.latent if sites[name].support.is_discrete}
        self.fields = {name for name, site in sites.items() if site.is_field}
        # A site that only shifts a field leaves its normalising constant as it is.
        self._shifts = {name: sites[name].infer.get("shifted_by", ()) for name in self.fields}
        self.layouts = {name: Layout.of(x, self.size) for name, x in sites.items() if x.kind != "param"}
        params = {name: site for name, site in sites.items() if site.kind == "param"}
        self.searches |= {name: site.fn for name, site in params.items() if isinstance(site.fn, Range)}
        constrained = {name: (x.fn, x.value) for name, x in params.items() if not isinstance(x.fn, Range)}
        return counts.value if self.counts is None else None, constrained

    def _read_dependencies(self) -> None:
        def outputs(**given: Any) -> tuple[dict[str, Array], dict[str, Any]]:
            sites = self.run(given, {name: given[name] for name in self.searches})
            bounds = {name: jax.tree.leaves(sites[name].support) for name in self.latent}
            return self.terms(sites), bounds

        if twice := set(self.searches) & set(self.latent):
            raise InputError(f"{twice.pop()!r} names both an option and a site; rename the site")
        self.reads, bounds = eval_provenance(outputs, **self.latent, **self.starts())
        for name in self.fields:
            if others := self.reads[name] & set(self.latent) - {name, *self._shifts[name]}:
                raise InputError(
                    f"the field {name!r} depends on the site {min(others)!r}, but its normalising constant is "
                    "unknown; leave that hyperparameter None, or make it a numpyro.param, and it is learned"
                )
        for name, own in bounds.items():
            if moving := set(self.searches).intersection(frozenset().union(*own)):
                raise InputError(
                    f"the support of {name!r} depends on {min(moving)!r}, which gradients then cannot learn; "
                    "fix it, or give it a prior and sample it"
                )
        used, starts = frozenset().union(*self.reads.values()), self.starts()
        self.unused = [name for name in self.searches if name not in used]
        self.fixed |= {name: starts[name] for name in self.unused}
        self.searches = {name: x for name, x in self.searches.items() if name in used}


def _probe(site: Site) -> Array:
    shape, support = site.fn.shape(), site.support
    if support.is_discrete:
        if support.event_dim:
            raise InputError(
                f"the site {site.name!r} is a vector of tied whole numbers; sample them one by one"
            )
        least = jnp.broadcast_to(getattr(support, "lower_bound", 0), shape)
        tried = least + np.arange(math.prod(shape)).reshape(shape) % 3
        return jnp.where(support(tried), tried, least).astype(site.fn.dtype if site.is_field else int)
    try:
        transform = dist.biject_to(support)
    except NotImplementedError:
        raise InputError(
            f"the site {site.name!r} has a support that NumPyro cannot map to real numbers; give it another"
        ) from None
    free = transform.inverse_shape(shape)
    return transform(jnp.sin(jnp.arange(1.0, math.prod(free) + 1)).reshape(free) / 2)


def _search(name: str, constraint: Any, value: Array) -> Search:
    transform = dist.biject_to(constraint)
    start = np.asarray(transform.inv(jnp.asarray(value, float)))
    if not np.isfinite(start).all():
        raise InputError(f"the param {name!r} does not start inside its constraint; give it another start")
    return Search(transform, start)


def _checked(name: str, value: Any, search: Range | Search, param: tuple[Any, Array] | None) -> Any:
    if param is None:
        assert isinstance(search, Range)
        return checks.numbers_or_one(0, np.inf)(name, value)
    constraint, start = param
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.shape != np.shape(start) or not np.all(constraint(array)):
        raise InputError(
            f"{name} is {value!r}; give numbers of shape {np.shape(start)} within its constraint"
        )
    return jnp.asarray(array, float)


def _explained(error: Exception) -> Exception:
    """The two mistakes that every newcomer makes, in words. Any other error is the program's own."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    names = [x.f_locals["msg"].get("name") for x in frames if x.f_code.co_name == "apply_stack"]
    if isinstance(error, jax.errors.JAXTypeError):
        return InputError(
            "the program cannot be compiled, since it hands a site's value to NumPy or to Python's `if`; use "
            f"jax.numpy and jnp.where. JAX says: {str(error).splitlines()[0]}"
        )
    if names and isinstance(error, ValueError | TypeError) and not isinstance(error, InputError):
        return InputError(
            f"the shape of the site {names[-1]!r} does not fit its plates ({error}); within the pixels' plates, mark "
            "any further axis, such as that of the bins, with .to_event(1)"
        )
    return error
