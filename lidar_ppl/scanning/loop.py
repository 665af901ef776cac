"""The scanning loop of Belmekki et al. (2022)."""

import dataclasses
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError, unknown
from lidar_ppl.inference.evidence.marginal import Map
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import Classification
from lidar_ppl.models.classification.summary import ClassificationSummary
from lidar_ppl.results.arviz_adapter import to_arviz
from lidar_ppl.results.tree import build
from lidar_ppl.scanning import interest
from lidar_ppl.scanning.instruments import Instrument
from lidar_ppl.scanning.knowledge import Knowledge
from lidar_ppl.scanning.policy import Policy
from lidar_ppl.scanning.scanner import Plan, Scanner
from lidar_ppl.scanning.strategy import Strategy


class Scanning:
    """Says where to look and for how long, and learns from the photons that it is told of.

        loop = Scanning(like, budget=0.01)
        while (plan := loop.ask()) is not None:
            loop.tell(instrument.measure(plan))
        result = loop.result()

    Args:
        like: The image's size, the instrument and any class priors. Its photons are not looked at. Its dwell, if
            it has one, is the most that each pixel may get.
        budget: The most dwell to spend, as a mean over all pixels.
        reference: True maps `label` and `depth_bin`. They serve only to record each round's `quality`.
        options: The fields of `Policy` and `Scanner`, and the options of `Classification`.
        seed: Of the random numbers. The same seed gives the same draws.

    Attributes:
        stopped: Why the scan has ended, or None.
        rounds: What each round spent and achieved.
    """

    def __init__(
        self, like: Scan, budget: float, *, seed: int = 0, reference: Any = None, **options: Any
    ) -> None:
        self.policy, self.scanner, model = _sort_options({"budget": budget, **options})
        self._seed, self._reference = checks.whole(0)("the seed", seed), reference
        like = like.without_pile_up()
        self._known = Knowledge(like, model)
        self._targets = self._known.targets(self.policy.target)
        self._limit = np.minimum(
            np.inf if like.dwell is None else like.dwell, self.policy.max_dwell or np.inf
        )
        self._strategy = Strategy(self.policy, self.scanner, self._known, self._seed)
        self._plan: Plan | None = None
        self._outlook: interest.Outlook | None = None
        self.stopped: str | None = None
        self.rounds: list[dict[str, float]] = []

    @property
    def dwell(self) -> Map:
        """Spent so far on each pixel."""
        return self._known.dwell

    @property
    def scan(self) -> Scan:
        """All the photons so far, with their dwell, for any model to fit."""
        return self._known.scan()

    def ask(self) -> Plan | None:
        """The next measurements, or None once the scan has ended. Until `tell`, it gives the same plan again."""
        if self._plan is None and not self.stopped:
            self._plan = self._next_plan()
        return self._plan

    def tell(self, photons: Scan | ArrayLike) -> None:
        """The photons of the plan's pixels, in order: a scan of one row, or counts on (pixel, [band,] bin)."""
        plan, known = self._plan, self._known
        if plan is None:
            raise InputError("no plan is waiting for photons; call ask() first")
        new = photons if isinstance(photons, Scan) else Scan.from_counts(np.asarray(photons)[None])
        if new.shape != (wanted := (1, plan.row.size, *known.like.shape[2:])):
            raise InputError(f"the photons have shape {new.shape[1:]}; give those of the plan, {wanted[1:]}")
        if new.detector:
            raise InputError(
                "a scanning loop takes Poisson counts, but these are piled up; attenuate the light"
            )
        before = known.filled()[1]
        known.add(plan, new)
        self._plan = None
        self._strategy.adapt_step(new)
        self._outlook = known.outlook(self._targets, self.policy.task)
        self.rounds.append(self._account(plan, before))
        self.stopped = self._reason_to_stop()

    def run(self, instrument: Instrument) -> Any:
        """Ask and tell until the scan ends. Returns the result.

        Args:
            instrument: Anything that can `measure` a plan.
        """
        while (plan := self.ask()) is not None:
            self.tell(instrument.measure(plan))
        return self.result()

    def result(self) -> Any:
        """As `lidar_ppl.fit` gives it, from the photons so far, with the map `dwell` and the group `rounds`."""
        return to_arviz(self.tree())

    def tree(self) -> xr.DataTree:
        """`result`, as a `DataTree` on any ArviZ."""
        if not self.rounds:
            raise InputError("nothing was measured; check the dwell limits, and call ask() and tell() first")
        posterior, scan = self._known.posterior(jax.random.key(self._seed))
        last, table = self.rounds[-1], {name: [x[name] for x in self.rounds] for name in self.rounds[0]}
        line = (
            f"{self.policy.strategy}: {len(self.rounds)} rounds, {last['points']:,.0f} visits, a mean dwell of "
            f"{last['dwell']:.3g}, {last['seconds']:.3g} s with mirror moves; {self.stopped or 'not finished'}"
        )
        posterior = posterior._replace(
            groups={
                **posterior.groups,
                "rounds": {name: (("round",), np.array(x)) for name, x in table.items()},
            },
            diagnostics=(("Scanned", line), *posterior.diagnostics),
        )
        options = self._known.model.settings() | vars(self.policy) | vars(self.scanner)
        return build(
            posterior,
            ClassificationSummary().example(posterior, scan),
            scan,
            Classification.name,
            options,
            self._seed,
        )

    def _next_plan(self) -> Plan | None:
        policy, spent = self.policy, self.dwell
        total, room = policy.budget * spent.size, (self._limit - spent).clip(0)
        priority, dwell, pixels = self._strategy.wishes(self._outlook)
        if policy.max_points:
            pixels = min(pixels, policy.max_points - self._so_far("points"))
        priority = priority * (room > 1e-6 * dwell)
        rank, zoom = self.scanner.aim(priority, min(pixels, policy.round_pixels), spread=not self.rounds)
        row, col = np.nonzero(rank >= 0)
        if not row.size:
            self.stopped = "stopped since every pixel is settled, or at its limit of dwell"
            return None
        order = np.argsort(rank[row, col], kind="stable")[: policy.max_points and max(pixels, 1)]
        row, col = row[order], col[order]
        shot = rank[row, col]
        asked = np.minimum(
            (np.bincount(shot, dwell[row, col]) / np.bincount(shot).clip(1))[shot], room[row, col]
        )
        asked = np.minimum(asked, (total - spent.sum()) * (1 - 1e-12) - (asked.cumsum() - asked))
        return Plan(row[asked > 0], col[asked > 0], asked[asked > 0], shot[asked > 0], zoom)

    def _account(self, plan: Plan, before: Map) -> dict[str, float]:
        assert self._outlook
        (label, depth), (dwelling, moving) = self._known.filled(), self.scanner.seconds(plan)
        both = np.isfinite(depth) & np.isfinite(before)
        changes = np.r_[
            depth[both] - before[both], np.full(np.sum(np.isfinite(depth) != np.isfinite(before)), 1e3)
        ]
        found = {
            "points": self._so_far("points") + plan.row.size,
            "dwell": self.dwell.mean(),
            "dwell_seconds": self._so_far("dwell_seconds") + dwelling,
            "seconds": self._so_far("seconds") + dwelling + moving,
            "depth_change": np.sqrt(np.mean(changes**2)) if changes.size else np.inf,
            "settled": np.sum((self._outlook.wanted - self._outlook.risk).clip(0)),
        }
        if self._reference is not None:
            true, place = (np.asarray(self._reference[name]) for name in ("label", "depth_bin"))
            right = label == true if self.policy.task == "class" else label > 0
            right &= (abs(depth - place) < self._known.radius / 2) | (self.policy.task == "surface")
            wanted = np.r_[False, self._targets][true]
            found["quality"] = right[wanted].mean() if wanted.any() else np.nan
            found["false_alarms"] = np.sum(label[true == 0] > 0) / max(np.sum(true == 0), 1)
        return found

    def _so_far(self, name: str) -> Any:
        return self.rounds[-1][name] if self.rounds else 0

    def _reason_to_stop(self) -> str | None:
        policy = self.policy
        rules = {
            "the budget is spent": self.dwell.mean() >= policy.budget * (1 - 1e-6),
            "the depths no longer change": self._so_far("depth_change") < policy.tolerance,
            "max_points is reached": self._so_far("points") >= (policy.max_points or np.inf),
            "max_rounds is reached": len(self.rounds) >= policy.max_rounds,
        }
        return next((f"stopped since {reason}" for reason, holds in rules.items() if holds), None)


def _sort_options(options: dict[str, Any]) -> tuple[Policy, Scanner, Classification]:
    fields = [{field.name: field for field in dataclasses.fields(kind)} for kind in (Policy, Scanner)]
    known = [*fields[0], *fields[1], *(name for name in Classification.options if name != "labelled")]
    if strange := [name for name in options if name not in known]:
        raise unknown("option of a scan", strange[0], known)
    kinds: list[dict[str, Any]] = [*fields, Classification.options]
    policy, scanner, model = (
        {name: value for name, value in options.items() if name in own} for own in kinds
    )
    return Policy(**policy), Scanner(**scanner), Classification().with_options(**model)
