"""Which pixels a round wants most, and for how long: adaptively, or by one of the baselines."""

import numpy as np

from lidar_ppl.inference.evidence.marginal import Map
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.scanning import interest
from lidar_ppl.scanning.knowledge import Knowledge
from lidar_ppl.scanning.policy import Policy
from lidar_ppl.scanning.scanner import Scanner

_FEWEST_ROUNDS = 24  # in which the budget is spent, so that later ones can use what earlier ones found
_FIRST_ROUNDS = 3  # rounds' worth of pixels that the first, even look takes
_FIRST_SHARE = 1 / 16  # of the pixels, that it takes at most
_STRETCHES = np.linspace(1, 3, 21)
_LEAST_GAIN = 2e-3  # pixels
_PER_NAT = 0.3  # pixels put right that a nat of information on a wanted depth is worth


class Strategy:
    def __init__(self, policy: Policy, scanner: Scanner, known: Knowledge, seed: int) -> None:
        self.policy, self._scanner, self._known = policy, scanner, known
        self._order, self._rng = interest.even_order(known.dwell.shape), np.random.default_rng(seed)
        self._step = policy.step or policy.budget

    def wishes(self, outlook: interest.Outlook | None) -> tuple[Map, Map, int]:
        """Each pixel's priority and dwell, and the number of pixels to take."""
        return self._adaptive(outlook) if self.policy.strategy == "adaptive" else self._baseline()

    def _adaptive(self, outlook: interest.Outlook | None) -> tuple[Map, Map, int]:
        total = self.policy.budget * self._known.dwell.size
        if outlook is None:
            self._step = self.policy.step or self._known.detection_dwell() or self._step
        pixels = max(1, int(total / _FEWEST_ROUNDS / self._step))
        if outlook is None:
            # With no class priors, nothing is known of the light: a small round finds that out.
            share = _FIRST_ROUNDS if self._known.like.classes else 0.25
            return (
                self._order,
                np.full_like(self._known.dwell, self._step),
                max(1, int(min(share * pixels, _FIRST_SHARE * self._order.size))),
            )
        # What a visit is expected to gain, for each second that it takes. A depth's precision grows as its dwell.
        longest, scanner = self.policy.max_step_ratio * self._stretch(), self._scanner
        steps = 1 + (longest - 1) * outlook.wanted
        gain, dwell = outlook.risk * outlook.area * -np.expm1(-steps), self._step * steps
        if self.policy.task != "surface":
            spent = self._known.dwell
            gain += _PER_NAT * outlook.wanted * (spent > 0) * np.log1p(dwell / (spent + 1e-300)) / 2
        priority = gain * (gain > _LEAST_GAIN) / (dwell * scanner.unit_time + scanner.mirror_time + 1e-300)
        return priority, dwell, max(1, int(pixels / longest))

    def _stretch(self) -> float:
        """A slow mirror makes longer visits pay. This multiple m of a step has the most of (1 − e⁻ᵐ) / (m + move)."""
        if self.policy.step or self.policy.step_rule != "evidence":
            return 1.0
        move = self._scanner.mirror_time / (self._step * self._scanner.unit_time + 1e-300)
        return float(_STRETCHES[np.argmax(-np.expm1(-_STRETCHES) / (_STRETCHES + min(move, 1e9)))])

    def _baseline(self) -> tuple[Map, Map, int]:
        """Each pixel is visited once at most, and all for equally long."""
        policy, fresh = self.policy, self._known.dwell == 0
        visits = max(1, round(fresh.size * (1 if policy.strategy == "uniform" else policy.coverage)))
        priority = self._order
        if policy.strategy == "random":
            priority = self._rng.random(fresh.shape)
        elif policy.strategy == "gradient" and np.sum(~fresh) >= visits / 2:
            steep = interest.depth_gradient(self._known.filled()[1], self._known.radius)
            priority = steep / self._rng.exponential(size=fresh.shape)
        dwell = np.full(fresh.shape, policy.budget * fresh.size / visits)
        return priority * fresh, dwell, -(-visits // _FEWEST_ROUNDS)

    def adapt_step(self, new: Scan) -> None:
        if self.policy.step:
            return
        if self.policy.step_rule == "evidence":
            self._step = self._known.detection_dwell() or 4 * self._step
        elif not 0.7 <= (lit := np.mean(new.pixel_photons() > 0)) <= 0.9:
            self._step *= np.clip(np.log(0.2) / np.log(np.clip(1 - lit, 1e-9, 1 - 1e-9)), 0.5, 2)
