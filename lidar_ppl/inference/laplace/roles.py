"""What the Laplace engine does with each site of a program, and the programs that it refuses."""

import itertools
import math
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Int
from numpyro import distributions as dist

from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.mcmc.general.statement import Sites, Statement, Values
from lidar_ppl.inference.program.trace import Site
from lidar_ppl.priors import PairField, Potts

DEPTH = "depth_bin"
# The work grows with the square of the first number, and in proportion to the other two.
MOST_CONTINUOUS, MOST_COMBINATIONS, MOST_SHARED = 12, 16, 32


def refusal(site: str, reason: str, remedy: str = "") -> InputError:
    other = 'fit the program with engine="general"'
    return InputError(
        f"the Laplace engine cannot take the site {site!r}, since {reason}; "
        + (f"{remedy}, or {other}" if remedy else other)
    )


class Roles(NamedTuple):
    """
    Attributes:
        continuous: The sites that are integrated out, each with its place among a pixel's unconstrained values.
        discrete: The sites that are summed out, each with its values in every combination of them all.
        shared_sites: The sites that all pixels share, each with its unconstrained shape.
        params: The hyperparameters that the pixels' terms read.
        of_fields: The hyperparameters that the fields read.
        label_field: The discrete site that is a field, if there is one.
    """

    continuous: dict[str, slice]
    discrete: dict[str, Int[np.ndarray, "combination element"]]
    shared_sites: dict[str, tuple[int, ...]]
    params: tuple[str, ...]
    of_fields: tuple[str, ...]
    label_field: str | None
    has_depth_field: bool

    @classmethod
    def of(cls, statement: Statement) -> Self:
        found: list[Self | str] = []

        def read(values: Values) -> None:
            # JAX never frees a trace that an error leaves, and would keep using its copies of the program's arrays.
            try:
                found.append(cls._of_sites(statement, statement.run(values, statement.starts())))
            except InputError as error:
                found.append(str(error))

        jax.eval_shape(read, statement.latent)
        if isinstance(roles := found[0], str):
            raise InputError(roles)
        return roles

    @property
    def dimensions(self) -> int:
        """The number of a pixel's unconstrained values."""
        return sum(place.stop - place.start for place in self.continuous.values())

    @property
    def combinations(self) -> int:
        return max(map(len, self.discrete.values()), default=1)

    @classmethod
    def _of_sites(cls, statement: Statement, sites: Sites) -> Self:
        _check_depth(statement, sites)
        by_pixel = [name for name in statement.latent if statement.layouts[name].axis is not None]
        _check_terms(statement, sites, by_pixel)
        discrete = [name for name in by_pixel if name in statement.discrete]
        continuous = [name for name in by_pixel if name not in (DEPTH, *discrete)]
        shared = [sites[name] for name in statement.latent if name not in by_pixel]
        return cls(
            _places(statement, [sites[name] for name in continuous]),
            _combinations(statement, [sites[name] for name in discrete]),
            _shared_shapes(shared),
            *_hyperparameters(statement),
            _label_field(statement, sites),
            DEPTH in statement.fields,
        )


def free_shape(site: Site) -> tuple[int, ...]:
    """Return the shape of a continuous site's unconstrained value."""
    return tuple(dist.biject_to(site.support).inverse_shape(site.fn.shape()))


def _check_depth(statement: Statement, sites: Sites) -> None:
    if DEPTH not in statement.latent:
        raise refusal(
            DEPTH, "the program samples no site of that name", "give that name to each pixel's depth"
        )
    site, layout = sites[DEPTH], statement.layouts[DEPTH]
    if layout.axis is None:
        raise refusal(DEPTH, "all pixels share it", "sample it in the pixels' plates")
    if site.support.is_discrete:
        raise refusal(DEPTH, "it is discrete", "give it a continuous prior")
    if (number := layout.components(site.fn.shape())) > 1:
        raise refusal(DEPTH, f"it has {number} depths in each pixel, and the cells hold one")
    if site.is_field and not isinstance(site.fn.field, PairField):
        raise refusal(DEPTH, f"its {type(site.fn.field).__name__} is not a PairField")


def _check_terms(statement: Statement, sites: Sites, by_pixel: list[str]) -> None:
    for name, read in statement.reads.items():
        joined = [site for site in by_pixel if site in read]
        if joined and name not in statement.fields and not statement.term(sites[name]).ndim:
            raise refusal(
                name,
                f"its one term joins the pixels of {joined[0]!r}",
                "state it with a term for each pixel, inside the pixels' plates",
            )


def _label_field(statement: Statement, sites: Sites) -> str | None:
    names = [name for name in statement.latent if name in statement.fields and name != DEPTH]
    for name in names:
        if not isinstance(field := sites[name].fn.field, Potts):
            raise refusal(
                name,
                f"its {type(field).__name__} ties the pixels, which only {DEPTH} and an Ising or Potts field may do",
                "give it an independent prior",
            )
    if len(names) > 1:
        raise refusal(names[1], f"{names[0]!r} is a field of labels already", "join them in one Potts field")
    return names[0] if names else None


def _places(statement: Statement, sites: list[Site]) -> dict[str, slice]:
    places, used = {}, 0
    for site in sites:
        number = statement.layouts[site.name].components(free_shape(site))
        places[site.name], used = slice(used, used + number), used + number
        if used > MOST_CONTINUOUS:
            raise refusal(site.name, f"with it a pixel has over {MOST_CONTINUOUS} continuous values")
    return places


def _combinations(statement: Statement, sites: list[Site]) -> dict[str, np.ndarray]:
    choices: list[list[tuple[int, ...]]] = []
    for site in sites:
        levels, elements = _levels(site), statement.layouts[site.name].components(site.fn.shape())
        if math.prod(map(len, choices)) * len(levels) ** elements > MOST_COMBINATIONS:
            raise refusal(
                site.name, f"with it a pixel's discrete values have over {MOST_COMBINATIONS} combinations"
            )
        choices.append(list(itertools.product(levels, repeat=elements)))
    every = list(itertools.product(*choices))
    return {site.name: np.array([x[index] for x in every]) for index, site in enumerate(sites)}


def _levels(site: Site) -> range:
    support = site.support
    if support is dist.constraints.boolean:
        return range(2)
    bounds = [getattr(support, f"{side}_bound", None) for side in ("lower", "upper")]
    if any(x is None or isinstance(x, jax.core.Tracer) for x in bounds):
        raise refusal(site.name, "it has no fixed, finite list of values", "give it a Categorical prior")
    return range(int(np.min(bounds[0])), int(np.max(bounds[1])) + 1)  # type: ignore[arg-type]


def _shared_shapes(sites: list[Site]) -> dict[str, tuple[int, ...]]:
    shapes = {}
    for site in sites:
        if site.support.is_discrete:
            raise refusal(
                site.name, "it is discrete and all pixels share it", "fit each value and compare them"
            )
        shapes[site.name] = free_shape(site)
        if sum(map(math.prod, shapes.values())) > MOST_SHARED:
            raise refusal(site.name, f"with it the pixels share over {MOST_SHARED} sampled values")
    return shapes


def _hyperparameters(statement: Statement) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return those that the pixels' terms read, and those that the fields read."""
    readers = {
        name: [site for site, read in statement.reads.items() if name in read] for name in statement.searches
    }
    of_fields = tuple(name for name, sites in readers.items() if statement.fields.intersection(sites))
    for name in of_fields:
        if others := [site for site in readers[name] if site not in statement.fields]:
            raise refusal(others[0], f"it shares the param {name!r} with a field", "give each its own param")
    return tuple(name for name in readers if name not in of_fields), of_fields
