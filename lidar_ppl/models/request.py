"""A model together with the choice of its engine, and with the options that belong to that engine."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError, unknown
from lidar_ppl._util.struct import static
from lidar_ppl.inference.mcmc.sampler import Sampling
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.base import Model, with_value
from lidar_ppl.models.catalogue import Entry, engines_for, entry_for
from lidar_ppl.models.engines.general import GeneralEngine
from lidar_ppl.models.engines.laplace import LaplaceEngine
from lidar_ppl.models.engines.protocol import Engine
from lidar_ppl.models.memory import check_memory
from lidar_ppl.models.options import SAMPLING
from lidar_ppl.priors.capabilities import overridden
from lidar_ppl.results.migrations import former_defaults

_EXACT = "exact"


class Program(Model):
    """A NumPyro program that was given as a function."""

    function: Callable[[Scan], Any] = static()

    def program(self, scan: Scan) -> None:
        self.function(scan)

    def _has_our_program(self) -> bool:
        return False


@dataclasses.dataclass(frozen=True, eq=False)
class FitRequest:
    """What a user asked to have fitted, and how.

    Whether the model's own solver fits it is decided once, so that a learned value cannot move one tile of a scan to
    another engine. The choice among the other engines follows the options as they are set.

    Attributes:
        candidates: The names of the engines that may fit the model.
        reason: Why its own solver cannot fit it. It is None if that solver can, or if the model has none.
        sampling: How the chains of the other engines are run. It is None on the model's own solver.
        from_solver: Whether the chains start from the answer of the model's own solver.
        fixed: Values for the program's own hyperparameters, whose names are known only once it has run on a scan.
        is_left_open: Whether it is a user's program for which no engine was named.
    """

    model: Model
    candidates: tuple[str, ...]
    reason: str | None = None
    sampling: Sampling | None = None
    fixed: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    from_solver: bool = False
    is_left_open: bool = False

    @classmethod
    def of(cls, model: Model, engine: str = "auto") -> Self:
        """Return the request to fit this model. `engine` is as in `fit`."""
        engine = checks.choice("auto", _EXACT, GeneralEngine.name, LaplaceEngine.name)("engine", engine)
        if derived := overridden(model, Model, ("log_prior", "log_density")):
            raise InputError(
                f"{type(model).__name__} overrides {derived[0]}, but a fit answers to the program alone; override "
                "program, and add the further term there with numpyro.factor"
            )
        entry, only_general = entry_for(model), (GeneralEngine.name,)
        if engine == LaplaceEngine.name:
            if entry:
                raise InputError(
                    f'engine="laplace" is for a program of your own, but {type(model).__name__} is or extends our '
                    f"model {entry.kind.name}; drop engine, or write the model as a function of the scan"
                )
            return cls(model, (engine,), None, _carried_sampling(model, LaplaceEngine.sampling))
        if entry is None:
            return cls(model, only_general, None, _carried_sampling(model), is_left_open=engine == "auto")
        solver, *others = entry.engines
        changed = entry.overrides(model)
        reason = (
            f"{type(model).__name__} overrides {' and '.join(changed)}" if changed else solver.obstacle(model)
        )
        if changed or engine == GeneralEngine.name:
            return cls(model, only_general, reason, _carried_sampling(model))
        if reason or engine == _EXACT:
            names, why = tuple(x.name for x in others), reason or "the exact sampler was asked for"
            return cls(model, names, why, _carried_sampling(model), from_solver=not reason)
        return cls(model, (solver.name,))

    @property
    def engine(self) -> Engine:
        """The first of the candidates that can fit the model."""
        *preferred, last = (x for x in engines_for(self.model) if x.name in self.candidates)
        return next((x for x in preferred if x.obstacle(self.model) is None), last)

    @property
    def on_own_solver(self) -> bool:
        return self.sampling is None

    @property
    def family(self) -> Entry | None:
        """The model of ours whose sites and observation model this one has, and so whose maps it gets."""
        entry = entry_for(self.model)
        return None if entry is None or overridden(self.model, entry.kind, ("program", "scene")) else entry

    @property
    def name(self) -> str:
        """The model's name in messages and in the result."""
        model = self.model
        if isinstance(model, Program):
            function = getattr(model.function, "func", model.function)  # of a partial
            return getattr(function, "__name__", type(function).__name__)
        entry = entry_for(model)
        if entry and not self.family and model.name == entry.kind.name:
            return type(model).__name__
        return model.name

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def settings(self) -> dict[str, Any]:
        """Return the value of each option, whether it is the model's or the engine's."""
        of_chains = {name: getattr(self.sampling, name) for name in SAMPLING} if self.sampling else {}
        return {**self.model.settings(), **of_chains, **self.fixed}

    def with_options(self, **options: Any) -> Self:
        """Return a copy with these options set."""
        if self.on_own_solver:
            return self.replace(model=self.model.with_options(**options))
        sampling = self.sampling
        for name in SAMPLING:
            if name in options:
                sampling = with_value(sampling, [name], name, options.pop(name))
        known = *self.model.settings(), *self.model.field_hyperparameters()
        model = self.model.with_options(**{name: options.pop(name) for name in known if name in options})
        return self.replace(model=model, sampling=sampling, fixed={**self.fixed, **options})

    def as_begun(self, identity: Mapping[str, Any]) -> Self:
        """Return the request with the former defaults under which the run of this stored identity began, if it did."""
        if not self.family:
            return self
        former, usual = former_defaults(self.family.kind.name, identity), self.family.kind().settings()
        if not self.on_own_solver:
            former.pop("draws", None)
        changed = {name: value for name, value in former.items() if self.settings()[name] == usual[name]}
        return self.with_options(**changed) if changed else self

    def check(self, scan: Scan) -> None:
        """Refuse a scan that the model cannot take, and any option that the engine would ignore."""
        self.model.check(scan)
        self.model.check_one_scan()
        if self.on_own_solver:
            return
        check_memory(self.settings(), len(scan.histograms))
        is_general = isinstance(self.engine, GeneralEngine)
        if self.fixed and not is_general:
            raise unknown(f"option of {self.name}", next(iter(self.fixed)), self.model.settings() | SAMPLING)
        for name, value in self.model.settings().items():
            if (neutral := self.model.options[name].neutral) is not None and value not in neutral:
                other = "the general engine" if is_general else "its sampler"
                why = f", and {self.reason}" if self.reason else ""
                raise InputError(f"{name}={value} steers the tuned solver alone{why}; drop it for {other}")

    def check_maps(self, size: tuple[int, int]) -> None:
        """Refuse any option or prior that is a map of another size."""
        self.model.check_maps(size)


def _carried_sampling(model: Model, defaults: Sampling | None = None) -> Sampling:
    """A model's default numbers of sweeps suit its own solver alone, so only those that the user changed carry over."""
    entry, given = entry_for(model), getattr(model, "sampling", None)
    usual = vars(getattr(entry and entry.kind, "sampling", Sampling()))
    own = vars(given) if isinstance(given, Sampling) else {}
    changed = {name: value for name, value in own.items() if value != usual[name]}
    sampling = (defaults or Sampling()).replace(**changed)
    if "draws" in model.options and not own and (draws := model.settings()["draws"]):
        sampling = sampling.replace(draws=max(draws, 20))
    return sampling
