"""Chooses between a model's tuned solver, its tuned sampler and the general engine. Nothing stated is left out."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError, unknown
from lidar_ppl._util.struct import static
from lidar_ppl.inference.mcmc.sampler import Sampling
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import options
from lidar_ppl.models.base import Model
from lidar_ppl.models.catalogue import Entry, entry_for
from lidar_ppl.models.memory import check_memory
from lidar_ppl.models.options import slot
from lidar_ppl.priors.capabilities import overridden


class Program(Model):
    """A NumPyro program that was given as a function."""

    function: Callable[[Scan], Any] = static()

    def program(self, scan: Scan) -> None:
        self.function(scan)


class OnGeneralEngine(Model):
    """A model with the options of chains beside its own.

    Attributes:
        reason: Why its tuned solver was not taken, unless it has none or the user chose.
        fixed: Values for the program's own hyperparameters, whose names are known only once it has run on a scan.
        asked: The user chose the general engine.
    """

    model: Model
    sampling: Sampling = slot(checks.instance(Sampling), Sampling(), **options.SAMPLING)
    reason: str | None = static(default=None)
    fixed: dict[str, Any] = dataclasses.field(default_factory=dict)
    asked: bool = static(default=True)

    @classmethod
    def of(cls, model: Model, reason: str | None) -> Self:
        """A model's default numbers of sweeps suit its tuned solver alone, so only those that differ carry over."""
        entry, given = entry_for(model), getattr(model, "sampling", None)
        usual = vars(getattr(entry and entry.kind, "sampling", Sampling()))
        own = vars(given) if isinstance(given, Sampling) else {}
        sampling = Sampling(**{name: value for name, value in own.items() if value != usual[name]})
        if "draws" in model.options and not own and (draws := model.settings()["draws"]):
            sampling = sampling.replace(draws=max(draws, 20))
        return cls(model, sampling, reason)

    @property
    def family(self) -> Entry | None:
        """The model of ours whose sites and observation model it has, and so whose maps."""
        entry = entry_for(self.model)
        return None if entry is None or overridden(self.model, entry.kind, ("program", "scene")) else entry

    @property
    def tuned(self) -> bool:
        """Whether its tuned sampler stands in for the general engine. That depends on its options too."""
        entry = entry_for(self.model)
        if self.asked or not entry or entry.overrides(self.model) or not entry.solver.sampler:
            return False
        return entry.solver.sampler.takes(self.model)

    @property
    def name(self) -> str:  # type: ignore[override]
        model = self.model
        if isinstance(model, Program):
            function = getattr(model.function, "func", model.function)  # of a partial
            return getattr(function, "__name__", type(function).__name__)
        entry = entry_for(model)
        return (
            type(model).__name__
            if entry and not self.family and model.name == entry.kind.name
            else model.name
        )

    def settings(self) -> dict[str, Any]:
        return self.model.settings() | super().settings() | self.fixed

    def with_options(self, **options: Any) -> Self:
        sweeps = {name: options.pop(name) for name in self.options if name in options}
        known = *self.model.settings(), *self.model.field_hyperparameters()
        own = {name: options.pop(name) for name in known if name in options}
        moved = super().with_options(**sweeps)
        return moved.replace(model=self.model.with_options(**own), fixed=self.fixed | options)

    def check(self, scan: Scan) -> None:
        self.model.check(scan)
        check_memory(self.settings(), len(scan.histograms))
        if self.tuned and self.fixed:
            raise unknown(
                f"option of {self.name}", next(iter(self.fixed)), self.model.settings() | self.options
            )
        for name, value in self.model.settings().items():
            if (neutral := self.model.options[name].neutral) is not None and value not in neutral:
                other = "its sampler" if self.tuned else "the general engine"
                why = f", and {self.reason}" if self.reason else ""
                raise InputError(f"{name}={value} steers the tuned solver alone{why}; drop it for {other}")

    def check_maps(self, size: tuple[int, int]) -> None:
        self.model.check_maps(size)


def with_engine(model: Model, engine: str) -> Model:
    """The model as it is if its tuned solver is to fit it, and else `OnGeneralEngine`."""
    engine = checks.choice("auto", "general")("engine", engine)
    if isinstance(model, OnGeneralEngine):
        return model
    if derived := overridden(model, Model, ("log_prior", "log_density", "infer")):
        raise InputError(
            f"{type(model).__name__} overrides {derived[0]}, but a fit answers to the program alone; override "
            "program, and add the further term there with numpyro.factor"
        )
    entry, reason = entry_for(model), None
    if entry and (changed := entry.overrides(model)):
        reason = f"{type(model).__name__} overrides {' and '.join(changed)}"
    elif entry:
        reason = entry.solver.obstacle(model)
    if not entry or engine == "general":
        return OnGeneralEngine.of(model, reason)
    return OnGeneralEngine.of(model, reason).replace(asked=False) if reason else model
