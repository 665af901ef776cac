"""What a scan has found so far: the photons that it paid for, and each pixel's evidence."""

import jax
import numpy as np
from jaxtyping import Bool, Int, PRNGKeyArray
from scipy import ndimage, optimize, special

from lidar_ppl._util.errors import InputError, unknown
from lidar_ppl.inference.evidence.marginal import Depth, Map
from lidar_ppl.inference.evidence.photon_means import best_log_odds, detectable_signal, rough_background
from lidar_ppl.inference.run import Run
from lidar_ppl.measurement.classes import Classes
from lidar_ppl.measurement.histograms import from_flat
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import Classification
from lidar_ppl.models.classification.solver import ByClass, conclude, marginalise, with_background
from lidar_ppl.results.posterior import Posterior
from lidar_ppl.scanning import interest
from lidar_ppl.scanning.inpainting import Vote, vote
from lidar_ppl.scanning.scanner import Plan

_MARGIN = 1.3  # times the dwell at which a surface is detected about half the time
_LEAST_SIGNAL = 0.1  # of the background, where the signal's mean is learned


class Knowledge:
    """With no class priors there is one class, whose mean is learned on the way."""

    def __init__(self, like: Scan, model: Classification) -> None:
        self.like = like.replace(histograms=Scan.blank(like.shape).histograms, dwell=None)
        self.model, self.dwell = model, np.zeros((like.rows, like.cols))
        self.radius = like.require_response().fwhm * like.stride
        self._scan = self.like.replace(
            dwell=self.dwell, classes=like.classes or self._one_class(np.ones(like.bands))
        )
        self._found: ByClass | None = None
        self._others: Vote | None = None
        self._weights = np.asarray(model.class_probabilities)
        self._filled = np.zeros(self.dwell.shape, int), np.full(self.dwell.shape, np.inf)
        model.check(self._scan)
        like.require_bin_width()

    def targets(self, target: int | str | None) -> Bool[np.ndarray, "class"]:
        names = self._classes.names
        if isinstance(target, str) and target not in names:
            raise unknown("class", target, names)
        if target not in (None, *names, *range(1, len(names) + 1)):
            raise InputError(
                f"target is {target!r}; give a class's name, or its label from 1 to {len(names)}"
            )
        return np.array([target in (None, name, label) for label, name in enumerate(names, 1)])

    def add(self, plan: Plan, new: Scan) -> None:
        """Only the plan's pixels are marginalised again, and roughly, which is enough to plan by."""
        like, pixels = self.like, plan.row * self.like.cols + plan.col
        old, more = (x.histograms.entries(np.arange(len(x.histograms))) for x in (self._scan, new))
        place = pixels[more.histogram // like.bands] * like.bands + more.histogram % like.bands
        cells = np.r_[old.histogram * like.bins + old.bin, place * like.bins + more.bin]
        self.dwell[plan.row, plan.col] += plan.dwell
        photons = from_flat(cells, np.r_[old.photons, more.photons], len(like.histograms), like.bins)
        self._scan = self._scan.replace(histograms=photons)
        if like.classes is None:
            self._scan = self._scan.replace(classes=self._one_class(self._learn_signal()))
        found = marginalise(
            self.model.with_options(background_photons=self._background()),
            self._scan.take(pixels),
            rough=True,
        )
        if self._found is None:
            self._found = jax.tree.map(lambda x: np.zeros((*self.dwell.shape, x.shape[-1]), x.dtype), found)
        for whole, part in zip(*map(jax.tree.leaves, (self._found, found)), strict=True):
            whole[plan.row, plan.col] = part[0]
        if not np.ndim(self.model.class_probabilities):
            self._weights = self._learn_weights()
        self._others = self._vote(self._found)
        whole = self._completed(self._found, self._others)
        label = self._probability(whole).argmax(-1)
        depth = np.take_along_axis(whole.depth.estimate, (label - 1).clip(0)[..., None], -1)[..., 0]
        self._filled = label, np.where(label > 0, self.like.to_input_bins(depth), np.inf)

    def scan(self) -> Scan:
        return self._scan.replace(dwell=self.dwell.copy(), classes=self.like.classes)

    def filled(self) -> tuple[Int[np.ndarray, "row col"], Map]:
        """Each pixel's label, and its depth in the input's bins, which is infinite where it is empty."""
        return self._filled

    def outlook(self, targets: Bool[np.ndarray, "class"], task: str) -> interest.Outlook:
        assert self._found and self._others
        found = self._found.evidence.log_bayes_factor, self._found.depth, self._others, self._filled[0]
        return interest.look_ahead(*found, self.dwell > 0, targets, task, *self._window())

    def detection_dwell(self) -> float | None:
        """That a surface of the mean class needs, if enough is known to tell."""
        if self.like.classes is None and not self._scan.photons:
            return None
        signal = self._classes.mean.sum(1).mean()
        stray = (
            self.like.bands * self._background() if self.dwell.any() or self.model.background.mean else signal
        )

        def shortfall(log_dwell: float) -> float:
            return np.log(detectable_signal(self.like, stray * np.exp(log_dwell)) / signal) - log_dwell

        return _MARGIN * float(
            np.exp(optimize.brentq(shortfall, -np.log(2 * signal), np.log(1e9 / signal), xtol=0.01))
        )

    def posterior(self, key: PRNGKeyArray) -> tuple[Posterior, Scan]:
        """From all photons, under the last priors. Pixels that were not measured are filled in."""
        scan, model = self._scan.replace(dwell=self.dwell.copy()), with_background(self.model, self._scan)
        found = marginalise(model, scan)
        model = model if model.spatial else model.replace(class_probabilities=self._weights)
        posterior = conclude(model, self._completed(found, self._vote(found)), scan, Run(key))
        photons = {name: posterior.maps[name] * (self.dwell > 0) for name in ("signal", "background")}
        return posterior._replace(maps={**posterior.maps, **photons, "dwell": scan.exposure()}), scan

    def _probability(self, found: ByClass) -> np.ndarray:
        score = np.pad(found.evidence.log_bayes_factor, ((0, 0), (0, 0), (1, 0)))
        return special.softmax(score + self._log_prior(), -1)

    def _vote(self, found: ByClass) -> Vote:
        usual = np.exp(self._log_prior())
        return vote(self.dwell > 0, self._probability(found), found.depth, usual, *self._window())

    def _completed(self, found: ByClass, others: Vote) -> ByClass:
        """The vote stands in for an unmeasured pixel's evidence, so that no field need carry labels over wide gaps."""
        measured, logs = self.dwell[..., None] > 0, np.log(others.probability + 1e-12) - self._log_prior()
        factor = np.where(measured, found.evidence.log_bayes_factor, logs[..., 1:] - logs[..., :1])
        depth = Depth(
            *(np.where(measured, x, y[..., None]) for x, y in zip(found.depth, others.depth, strict=True))
        )
        return ByClass(found.evidence._replace(log_bayes_factor=factor), depth)

    def _window(self) -> tuple[float, int]:
        """The response's width and the window's length, in the scan's own bins."""
        return self.like.require_response().fwhm, self.like.bins

    @property
    def _classes(self) -> Classes:
        assert self._scan.classes
        return self._scan.classes

    def _background(self) -> float:
        return float(np.mean(self.model.background.mean or rough_background(self._scan)))

    def _log_prior(self) -> np.ndarray:
        weights = np.broadcast_to(self._weights, len(self._classes.names) + 1)
        return np.log(weights / weights.sum())

    def _learn_weights(self) -> np.ndarray:
        """The share of empty pixels, by maximum likelihood. At even odds, a fifth of a briefly seen sky is false."""
        assert self._found
        measured, own = self.dwell > 0, self._found.evidence.log_bayes_factor
        area = 1 / ndimage.gaussian_filter(1.0 * measured, 3)[measured]  # that each pixel stands for
        classes = own.shape[-1]
        log_odds = best_log_odds(special.logsumexp(own[measured], -1) - np.log(classes), area)
        return np.r_[1, np.full(classes, np.exp(np.clip(log_odds, -3, 3)) / classes)]

    def _learn_signal(self) -> np.ndarray:
        """A step of EM over the pixels that clearly hold a surface; until there are some, half of all photons."""
        level = (self._scan.photons + 1) / self.dwell.sum()
        if self._found and (clear := self._found.evidence.log_bayes_factor[..., 0] > 2).sum() > 10:
            signal = self._found.evidence.signal[clear, 0] / self.dwell[clear]
            level = 2 * max(np.median(signal), _LEAST_SIGNAL * level)
        return np.full(self.like.bands, level / 2 / self.like.bands)

    @staticmethod
    def _one_class(mean: np.ndarray) -> Classes:
        return Classes.of(np.full((1, mean.size), 2.0), 2 / mean[None], ["surface"])
