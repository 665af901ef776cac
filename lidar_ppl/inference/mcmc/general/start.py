"""Where the chains start, and which sites can move in all pixels at once."""

from collections.abc import Mapping
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray
from numpyro import distributions as dist

from lidar_ppl._compute.reuse import Reusable
from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.kernels import depth_proposal
from lidar_ppl.inference.mcmc.general.layout import Guides, depth_scale, image_of, with_image
from lidar_ppl.inference.mcmc.general.statement import Statement, Values
from lidar_ppl.inference.program.trace import Site
from lidar_ppl.likelihood.photons import Image, Photons
from lidar_ppl.priors.graph_field import GraphField

_ATTEMPTS = 30
_CANDIDATES = 24  # depths near a pixel's photons, of which it starts at the best
_TRIALS, _MASKS = 3, 4  # of the test of locality


class Starter:
    def __init__(self, statement: Statement, guide: Guides) -> None:
        self.statement, self.guide = statement, guide
        self._data = jax.device_put((statement.starts(), statement.counts))
        self._redraw = Reusable(self._draw)
        self._terms = Reusable(lambda values, *data: statement.terms(statement.run(values, *data)))

    def start(self, key: PRNGKeyArray) -> Values:
        """From the prior, with depths at the photons. Pixels whose density is not finite are drawn again."""
        statement, values = self.statement, None
        again = dict.fromkeys(statement.latent, np.ones(statement.size, bool))
        for attempt in range(_ATTEMPTS):
            values = self.draw(jax.random.fold_in(key, attempt), values, again)
            bad = {
                name: ~np.isfinite(x) for name, x in self.terms(values).items() if not np.isfinite(x).all()
            }
            if not bad:
                return values
            pixels = np.any([np.broadcast_to(x, statement.size) for x in bad.values()], 0)
            # A shared site may be at fault too, but to draw it again undoes the pixels that were mended.
            everything = pixels.all() or attempt % 10 == 9
            again = {
                name: (pixels & (statement.layouts[name].axis is not None)) | everything
                for name in statement.latent
            }
        name, where = next(iter(bad.items()))
        place = (
            f" in {where.sum():,} pixels, such as {tuple(np.argwhere(where)[0].tolist())},"
            if where.ndim
            else ""
        )
        raise InputError(
            f"the log-density of the site {name!r} is not finite{place} at any of {_ATTEMPTS} starts from the prior; "
            "check that its parameters are valid there and allow its value, as a rate with no background may not"
        )

    def local_sites(self, key: PRNGKeyArray, start: Values) -> set[str]:
        """The sites of which each pixel's values reach that pixel's terms alone, but for a field's own density."""
        statement = self.statement
        found = {name for name in statement.latent if statement.layouts[name].axis is not None}
        none = dict.fromkeys(statement.latent, np.zeros(statement.size, bool))
        rng, pixels = np.random.default_rng(0), np.prod(statement.size)
        for trial, (for_base, for_change) in enumerate(jax.random.split(key, (_TRIALS, 2))):
            # A term may hide behind a switch that is off at the start.
            base = self.draw(for_base, start, {x: ~y for x, y in none.items()}, True) if trial else start
            before, order = self.terms(base), rng.permutation(pixels).reshape(statement.size)
            for name in sorted(found):
                reached = [x for x, read in statement.reads.items() if name in read]
                reached = [x for x in reached if x != name or name not in statement.fields]
                masks = [order >= 0, *((order >> bit) % 2 == 0 for bit in range(_MASKS))]
                after, *mixed = (
                    self.terms(self.draw(for_change, base, none | {name: x}, True)) for x in masks
                )
                if not all(
                    before[x].ndim and np.allclose(own[x], np.where(mask, after[x], before[x]), 1e-5, 1e-5)
                    for mask, own in zip(masks[1:], mixed, strict=True)
                    for x in reached
                ):
                    found.remove(name)
        return found

    def terms(self, values: Values) -> dict[str, np.ndarray]:
        return jax.device_get(self._terms(values, *self._data))

    def draw(
        self, key: PRNGKeyArray, old: Values | None, again: Mapping[str, np.ndarray], rough: bool = False
    ) -> Values:
        """`old`, with each site drawn `again` in these pixels. With `rough`, values are spread over their support."""
        old = old or {name: np.zeros(x.shape, x.dtype) for name, x in self.statement.latent.items()}
        return self._redraw(key, old, dict(again), rough, self._data[0], self.guide)

    def _draw(
        self,
        key: PRNGKeyArray,
        old: Values,
        again: dict[str, Bool[Array, "row col"]],
        rough: Array,
        hyperparameters: Values,
        guide: Guides,
    ) -> Values:
        keys = (jax.random.fold_in(key, turn) for turn in count())

        def choose(site: Site) -> Array:
            before, layout = old[site.name], self.statement.layouts[site.name]
            fresh = _from_prior(next(keys), site, rough).astype(before.dtype)
            image = image_of(site, fresh)
            if scale := depth_scale(site, self.statement.scan):
                depth = scale[0] + scale[1] * self._at_photons(next(keys), site, guide.for_layout(layout))
                depth = jnp.broadcast_to(layout.spread(depth, image.ndim), image.shape)
                first = layout.chosen(image.shape, 0) & site.support(depth) & ~rough
                image = jnp.where(first, depth, image)
            image = jnp.where(layout.spread(again[site.name], image.ndim), image, image_of(site, before))
            return with_image(site, jnp.where(again[site.name].all(), fresh, before), image)

        sites = self.statement.run_choosing(choose, hyperparameters)
        return {name: sites[name].value for name in old}

    def _at_photons(self, key: PRNGKeyArray, site: Site, guide: Photons) -> Image:
        """In the scan's own bins."""
        scan = self.statement.scan

        def improve(turn: Array, best: tuple[Image, Image]) -> tuple[Image, Image]:
            depth = depth_proposal.draw(jax.random.fold_in(key, turn), guide).clip(0, scan.bins - 1)
            (score,) = guide.sum(lambda height: (height,), (depth,))
            return jnp.where(score > best[1], depth, best[0]), jnp.maximum(score, best[1])

        depth, _ = lax.fori_loop(
            0, _CANDIDATES, improve, (jnp.zeros_like(guide.total), -jnp.ones_like(guide.total))
        )
        # The pixels beside one say nothing of its depth on a graph.
        if not site.is_field or isinstance(site.fn.field, GraphField):
            return depth
        (rows, cols), padded = depth.shape, jnp.pad(depth, 1, "edge")
        return jnp.median(jnp.stack([padded[i : i + rows, j : j + cols] for i, j in np.ndindex(3, 3)]), 0)


def _from_prior(key: PRNGKeyArray, site: Site, rough: Array) -> Any:
    support, shape = site.support, site.fn.shape()
    if support.is_discrete:
        usual = site.fn.start(key) if site.is_field else site.fn.sample(key)
        # A value that is rare under the prior may be the one that reaches other pixels.
        tried = getattr(support, "lower_bound", 0) + jax.random.randint(key, shape, 0, 2**16) % _levels(
            support
        )
        return jnp.where(rough, tried, usual)
    transform = dist.biject_to(support)
    noise = jax.random.uniform(key, transform.inverse_shape(shape), minval=-1, maxval=1)
    if site.is_field:
        return transform(transform.inv(site.fn.start(key)) + rough * noise)
    try:
        free = transform.inv(site.fn.sample(key, (3,)))
    except NotImplementedError:  # an improper prior
        return transform(noise)
    # The median of three is still spread out, but seldom far in a heavy tail.
    free = jnp.clip(free[0], free[1:].min(0), free[1:].max(0))
    return transform(jnp.where(jnp.isfinite(free), free, noise))


def _levels(support: Any) -> Any:
    """The number of values in a discrete support, or a few of an unbounded one."""
    if hasattr(support, "upper_bound"):
        return support.upper_bound - support.lower_bound + 1
    return 2 if support is dist.constraints.boolean else 8
