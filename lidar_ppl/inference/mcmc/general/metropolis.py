"""Makes a sweep's Metropolis–Hastings moves.

They run in one loop around one evaluation of the program, so a further site hardly adds to the compiling. A pixel's
terms read only its own values of a local site, so all pixels accept at once; a field's do so by colours or blocks.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from lidar_ppl._compute.draws import draw_uniform
from lidar_ppl.inference.lattice.label_moves import block_sweep
from lidar_ppl.inference.mcmc.general.layout import Layout, image_of, with_image
from lidar_ppl.inference.mcmc.general.moves import Move
from lidar_ppl.inference.mcmc.general.proposals import Turn, moves_in_blocks
from lidar_ppl.inference.mcmc.general.statement import Sites, Statement, Values
from lidar_ppl.inference.program.trace import COUNTS, Site
from lidar_ppl.likelihood.photons import Image

Flags = Bool[Array, "row col"]
Steps = Float[Array, "walk row col"]

_ACCEPTANCE = 0.44  # the best for a random walk in one dimension
_STEEP = 4.0  # nats gained in one step, which is rare in equilibrium
_LONGEST = 15.0  # the logarithm of a step, which under an improper prior would grow without end


class _State(NamedTuple):
    """`prior` and `likelihood` are the terms that each pixel has, and `rates` sum each move's acceptance."""

    values: Values
    prior: Image
    likelihood: Image
    log_steps: Steps
    rates: Float[Array, "move"]


def count_walks(moves: list[Move]) -> int:
    """The images of step sizes that these moves need. The first stands for all that have none."""
    return 1 + sum(move.components for move in moves if move.main)


def sweep(
    key: PRNGKeyArray,
    statement: Statement,
    run: Callable[[Values], Sites],
    moves: list[Move],
    local: frozenset[str],
    values: Values,
    log_steps: Steps,
    adaptation: Array,
) -> tuple[Values, Steps, dict[str, Array]]:
    """The new values and steps, and the sites' acceptance rates. With `adaptation` zero the steps stay."""
    size = statement.size
    # The first move changes nothing, and so computes the terms, which other kernels have outdated.
    moves = [Move((), lambda *_: ({}, jnp.zeros(size)), 1), *moves]
    rows = [(index, component) for index, move in enumerate(moves) for component in range(move.components)]
    kind, component = np.transpose(rows)
    main, chance = (np.array([getattr(moves[x], name) for x in kind]) for name in ("main", "chance"))
    observed = np.array([not x.sites or bool(statement.reads[COUNTS] & set(x.sites)) for x in moves])

    def others(sites: Sites, ndim: int) -> Array:
        """The sum of the terms but the counts' that are images, or that are numbers."""
        skipped = {COUNTS, *(statement.fields & local)}
        terms = statement.terms({name: x for name, x in sites.items() if name not in skipped})
        return sum((x for x in terms.values() if x.ndim == ndim), jnp.zeros(size[:ndim]))

    def make(state: _State, key: PRNGKeyArray, kind: Array, component: Array, slot: Array) -> _State:
        (for_move, for_test, for_blocks), sites = jax.random.split(key, 3), run(state.values)
        turn = Turn(for_move, component, jnp.exp(state.log_steps[slot]))

        def propose(move: Move) -> tuple[Values, Image]:
            changed, hastings = move.propose(turn, sites)
            return state.values | changed, hastings

        tried, hastings = lax.switch(kind, [partial(propose, move) for move in moves])
        after = run(tried)
        prior = others(after, 2)
        likelihood = lax.cond(
            jnp.asarray(observed)[kind], lambda: statement.term(run(tried)[COUNTS]), lambda: state.likelihood
        )
        change = (prior - state.prior) + (likelihood - state.likelihood)
        margin = hastings - jnp.log(draw_uniform(for_test, size))

        def accept_shared() -> Flags:
            return jnp.full(size, change.sum() + (others(after, 0) - others(sites, 0)) + margin[0, 0] > 0)

        rules: dict[Any, Callable[[], Flags]] = {
            "first": lambda: jnp.ones(size, bool),
            "pixel": lambda: change + margin > 0,
        }
        if set(statement.latent) - local:
            rules["shared"] = accept_shared
        for name in sorted(statement.fields & local):
            rules["field", name] = partial(_by_colours, sites[name], tried[name], change + margin)
            if moves_in_blocks(sites[name]):
                given = for_blocks, sites[name], tried[name], change + hastings, change + margin > 0
                rules["field", name] = partial(_in_blocks, *given)
        rule = np.array([list(rules).index(_rule(move, statement, local)) for move in moves])
        accept = lax.switch(jnp.asarray(rule)[kind], list(rules.values()))

        def kept(site: Site) -> Array:
            layout, old = statement.layouts[site.name] if site.name in local else Layout(None), image_of(site)
            new = jnp.where(layout.spread(accept, old.ndim), image_of(site, tried[site.name]), old)
            return with_image(site, site.value, new)

        # Far from the mode half of all steps are accepted, however short, so a steep climb must lengthen them itself.
        surplus = accept - _ACCEPTANCE + (accept & (change > _STEEP))
        adapted = jnp.minimum(state.log_steps[slot] + adaptation * surplus, _LONGEST)
        return _State(
            {name: kept(sites[name]) for name in state.values},
            jnp.where(accept, prior, state.prior),
            jnp.where(accept, likelihood, state.likelihood),
            state.log_steps.at[slot].set(adapted),
            state.rates.at[kind].add(accept.mean()),
        )

    def perhaps(state: _State, row: tuple[Array, ...]) -> tuple[_State, None]:
        return lax.cond(row[0], make, lambda same, *_: same, state, *row[1:]), None

    for_chance, for_moves = jax.random.split(key)
    made, keys = draw_uniform(for_chance, kind.shape) < chance, jax.random.split(for_moves, kind.size)
    state = _State(values, jnp.zeros(size), jnp.zeros(size), log_steps, jnp.zeros(len(moves)))
    state, _ = lax.scan(perhaps, state, (made, keys, kind, component, np.cumsum(main) * main))
    rates = {
        f"{move.sites[0]}_acceptance_rate": state.rates[index] / move.components
        for index, move in enumerate(moves)
        if move.main
    }
    return state.values, state.log_steps, rates


def _rule(move: Move, statement: Statement, local: frozenset[str]) -> Any:
    if not move.sites:
        return "first"
    if move.sites[0] not in local:
        return "shared"
    return ("field", move.sites[0]) if move.sites[0] in statement.fields else "pixel"


def _in_blocks(key: PRNGKeyArray, site: Site, tried: Array, log_ratio: Image, accept: Flags) -> Flags:
    """Each pixel chooses between its label and the one that it tried, by a Gibbs move of whole strips and clusters.

    `log_ratio` is the acceptance ratio but for the field's density. A pixel that tried its own label takes `accept`.
    """
    old, new, labels = site.value[..., None], tried[..., None], jnp.arange(site.fn.field.classes)
    own = jnp.where(
        labels == old, 0, jnp.where(labels == new, jnp.fmax(log_ratio, -1e4)[..., None], -jnp.inf)
    )
    weights = 0 if site.fn.log_weights is None else site.fn.log_weights
    drawn = block_sweep(key, site.fn.field, site.value, jnp.minimum(own, 1e3) + weights)
    return jnp.where(tried == site.value, accept, drawn == tried)


def _by_colours(site: Site, tried: Array, margin: Image) -> Flags:
    """`margin` is the log acceptance ratio but for the field's own density, less the log of a uniform draw."""
    old, new, colours = image_of(site), image_of(site, tried), site.fn.field.colour_classes(*margin.shape)
    inside = site.support(new)

    def decide(colour: Array, accept: Flags) -> Flags:
        now = with_image(site, site.value, jnp.where(accept, new, old))
        # A proposal from the neighbours changes one colour alone.
        change = lax.cond(
            ((new != old) & (colours == colour)).any(),
            lambda: site.fn.log_change(new, now, colours == colour),
            lambda: jnp.zeros(old.shape),
        )
        change = jnp.where(new == old, 0, jnp.where(inside, change, -jnp.inf))
        return jnp.where(colours == colour, margin + change.sum(range(old.ndim - 2)) > 0, accept)

    return lax.fori_loop(0, int(colours.max()) + 1, decide, jnp.zeros(margin.shape, bool))
