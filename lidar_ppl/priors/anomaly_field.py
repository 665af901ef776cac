"""An Ising field over space and bands, under which anomalies are rare and come in clusters."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from lidar_ppl._compute.draws import draw_uniform
from lidar_ppl._util import checks
from lidar_ppl._util.struct import checked
from lidar_ppl.priors.capabilities import ANOMALY_CONDITIONAL, Capabilities
from lidar_ppl.priors.field import Field, Range

Flags = Bool[Array, "band row col"]


class AnomalyField(Field):
    """log p(z) = −2 βN · (unlike pairs in space) − 2 βL · (unlike pairs in band) + (1 − 2 β₀) · Σ z, + a constant.

    Attributes:
        coupling: βN, to the four neighbours in the same band.
        band_coupling: βL, to the same pixel in the bands either side.
        rarity: β₀. Above a half it leans against anomalies.
    """

    coupling: float | None = checked(checks.optional(checks.number(0, 100)), default=None)
    band_coupling: float | None = checked(checks.optional(checks.number(0, 100)), default=None)
    rarity: float | None = checked(checks.optional(checks.number(0, 1)), default=None)

    capabilities: ClassVar[Capabilities] = {ANOMALY_CONDITIONAL: ("log_density", "log_conditional")}

    @property
    def ranges(self) -> dict[str, Range]:
        return {
            # A stronger field erodes a streak from its ends, however clear its photons are. Below the two lower bounds
            # the field loses its order: up to half the sites get a faint anomaly, which takes the materials' light.
            "coupling": Range(0.25, 0.25, 0.4, ample=0.4, when_low=""),
            "band_coupling": Range(0.6, 0.6, 2.0, ample=2.0, when_low=""),
            # A higher start would erase a faint anomaly before any of these is learned.
            "rarity": Range(0.5, 0.5, 1.0, ample=1.0, when_low=""),
        }

    def log_density(self, state: Flags) -> Float[Array, ""]:
        """The log-density of an image, up to a constant.

        Args:
            state: Whether each band of each pixel has an anomaly.
        """
        bands, rows, cols = (jnp.diff(state, axis=axis).sum() for axis in range(3))
        pairs = jnp.asarray(self.coupling) * (rows + cols) + jnp.asarray(self.band_coupling) * bands
        return (1 - 2 * jnp.asarray(self.rarity)) * state.sum() - 2 * pairs

    def sweep(
        self, key: PRNGKeyArray, state: Flags, log_odds: Float[ArrayLike, "band row col"] = 0.0
    ) -> Flags:
        """A Gibbs sweep of the prior, or of the posterior where each site's own data give these log-odds.

        A pixel's bands are drawn at once, by forward filtering and backward sampling, on a chessboard of pixels.

        Args:
            key: A JAX random key.
            state: The present flags.
            log_odds: Of an anomaly at each site, from its data alone.
        """
        level, strength = draw_uniform(key, state.shape), 2 * jnp.asarray(self.band_coupling)
        noise, colour = jnp.log(level / (1 - level)), sum(jnp.indices(state.shape[1:], sparse=True)) & 1

        def forward(earlier: Array, own: Array) -> tuple[Array, Array]:
            """From a band's log-odds given those before it, what they say of the next."""
            size = abs(filtered := earlier + own)
            rounding = (1 + jnp.exp(-size - strength)) / (1 + jnp.exp(-abs(size - strength)))
            return jnp.sign(filtered) * (jnp.minimum(size, strength) + jnp.log(rounding)), filtered

        def backward(later: Array, own: Array) -> tuple[Array, Array]:
            flag = own + later > 0
            return jnp.where(flag, strength, -strength), flag

        def update(turn: Array, flags: Flags) -> Flags:
            nothing = jnp.zeros(state.shape[1:])
            _, filtered = lax.scan(forward, nothing, self._log_odds_in_band(flags) + log_odds)
            return jnp.where(
                colour == turn, lax.scan(backward, nothing, filtered + noise, reverse=True)[1], flags
            )

        return lax.fori_loop(0, 2, update, state)

    def value_range(self) -> tuple[int, int]:
        return 0, 1

    def log_conditional(self, flags: Flags, state: Flags) -> Float[Array, "band row col"]:
        spin = jnp.pad(2 * state.astype(jnp.int8) - 1, ((1, 1), (0, 0), (0, 0)))
        return flags * (
            self._log_odds_in_band(state) + 2 * jnp.asarray(self.band_coupling) * (spin[2:] + spin[:-2])
        )

    def _log_odds_in_band(self, flags: Flags) -> Float[Array, "band row col"]:
        spin = jnp.pad(2 * flags.astype(jnp.int8) - 1, ((0, 0), (1, 1), (1, 1)))
        space = spin[:, 2:, 1:-1] + spin[:, :-2, 1:-1] + spin[:, 1:-1, 2:] + spin[:, 1:-1, :-2]
        return 1 - 2 * jnp.asarray(self.rarity) + 2 * jnp.asarray(self.coupling) * space

    def start(self, key: PRNGKeyArray, size: tuple[int, ...]) -> Flags:
        """`size` is (bands, rows, cols)."""
        return jnp.zeros(size, bool)
