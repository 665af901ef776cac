"""What all models share: options by name, and a log-density and a simulator that follow from the program.

NumPyro is slow to import, and a tuned solver does not need it, so it is imported only when a program runs.
"""

import dataclasses
from contextlib import suppress
from operator import attrgetter
from types import NoneType
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from lidar_ppl._util.errors import InputError, unknown
from lidar_ppl._util.struct import Struct
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.memory import check_memory
from lidar_ppl.models.options import Option, declared
from lidar_ppl.priors.depth_field import DepthField
from lidar_ppl.priors.field import Field
from lidar_ppl.priors.numpyro_prior import NumPyroPrior
from lidar_ppl.priors.window_depths import check_depths

Params = dict[str, Any]


class Model(Struct):
    """A model is its `program`, and its fields are its priors and settings. A subclass needs only that method.

    Its unknowns, `params`, are a dictionary of its sites' values. In our models these are (row, col) arrays:
    `presence`, `depth_bin` on the input's time axis, and `signal` and `background` in photons at unit dwell. A pixel
    with no surface still has a depth and a signal, which follow their priors, so the density has a fixed dimension.
    """

    name: ClassVar[str] = "model"
    options: ClassVar[dict[str, Option]] = {}
    takes_bands: ClassVar[bool] = True
    takes_pixel_responses: ClassVar[bool] = True
    takes_edge_weight: ClassVar[bool] = True
    needs_profile: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.options = declared(cls)
        if not any("name" in vars(base) for base in cls.__mro__ if base is not Model):
            cls.name = cls.__name__

    def program(self, scan: Scan) -> None:
        """The model as a NumPyro program, whose sites are its `params`, and `counts`.

        Args:
            scan: The photons and the instrument.
        """
        raise InputError(f"{type(self).__name__} states no model; give it a method program(self, scan)")

    def scene(self, params: Params, scan: Scan) -> Scene:
        """The unknowns as the likelihood takes them.

        Args:
            params: The unknowns by name, as `simulate` gives them.
            scan: The photons and the instrument.
        """
        dwell = scan.exposure()
        signal = jnp.asarray(params["presence"]) * params["signal"] * dwell
        return Scene.single(signal, scan.from_input_bins(params["depth_bin"]), params["background"] * dwell)

    def log_prior(self, params: Params, scan: Scan) -> Float[Array, ""]:
        """log p(params), up to the constants of spatial priors.

        Args:
            scan: The photons and the instrument.
        """
        from lidar_ppl.inference.program.density import log_prior

        return log_prior(self._sites(params, scan))

    def log_density(self, params: Params, scan: Scan) -> Float[Array, ""]:
        """log p(counts, params), up to the constants of spatial priors. Pure, and fit for `jit` and `grad`.

        Args:
            scan: The photons and the instrument.
        """
        from lidar_ppl.inference.program.density import check_counts, counts_terms
        from lidar_ppl.inference.program.trace import counts_site

        check_counts(counts := counts_site(self._sites(params, scan)), scan)
        return self.log_prior(params, scan) + counts_terms(counts, scan).sum()

    def draw_prior(self, key: PRNGKeyArray, like: Scan) -> Params:
        """The unknowns, for the shape and instrument of `like`.

        Args:
            key: A JAX random key.
        """
        from lidar_ppl.inference.program.forward import draw_prior

        return draw_prior(self.program, key, like)

    def simulate(self, key: PRNGKeyArray, like: Scan) -> tuple[Params, Scan]:
        """Draw the unknowns from the prior, and photons from them, for the shape and instrument of `like`.

        It runs under `jit` and `vmap` too. The scan then stores every bin, and a key gives other photons than outside.
        A likelihood that reads the counts of earlier bins is drawn bin by bin, and only outside `jit` and `vmap`.
        """
        from lidar_ppl.inference.program.earlier_counts import CountsDrawer
        from lidar_ppl.inference.program.forward import draw_counts
        from lidar_ppl.inference.program.trace import counts_site

        for_prior, for_photons = jax.random.split(key)
        params = self.draw_prior(for_prior, like)
        if self._has_our_program():
            return params, draw_counts(for_photons, counts_site(self._sites(params, like)), like)
        drawer = CountsDrawer(lambda values, scan: counts_site(self._sites(values, scan)), like)
        return params, drawer.draw(for_photons, params)

    def settings(self) -> dict[str, Any]:
        """Each option's value. An option of a prior that was swapped for another is left out."""
        found = {}
        for name, option in self.options.items():
            with suppress(AttributeError):
                if not isinstance(getattr(self, option.path.split(".")[0]), NumPyroPrior):
                    found[name] = attrgetter(option.path)(self)
        return found

    def option_names(self) -> dict[str, str]:
        """The option for each path."""
        return {option.path: name for name, option in self.options.items()}

    def field_hyperparameters(self) -> list[str]:
        """Their paths, which serve as options too, since a field that was swapped in has none declared."""
        fields = {label: prior for label, prior in vars(self).items() if isinstance(prior, Field)}
        paths = [f"{label}.{name}" for label, prior in fields.items() for name in prior.ranges]
        return [path for path in paths if path != "depths.edge_weight" or not self._ignores_edge_weight()]

    def with_options(self, **options: Any) -> Self:
        """A copy with these options set."""
        model = self
        for name, value in options.items():
            if name in self.field_hyperparameters():
                model = with_value(model, name.split("."), name, value)
            elif name in self.settings():
                model = with_value(model, self.options[name].path.split("."), name, value)
            else:
                raise unknown(f"option of {self.name}", name, self.settings())
        return model

    def check(self, scan: Scan) -> None:
        """Refuse a scan that this model cannot take."""
        if scan.require_response().pixels and not self.takes_pixel_responses:
            raise InputError(
                f"{self.name} takes no response for each pixel; give one for all pixels, with --irf FILE[:VAR]"
            )
        if scan.bands > 1 and not self.takes_bands:
            raise InputError(
                f"{self.name} takes one band but the scan has {scan.bands}; choose one with --channel 0 "
                "(in Python, scan.band(0) or scan.merge_bands())"
            )
        check_depths(getattr(self, "depths", None), scan)
        weight = getattr(getattr(self, "depths", None), "edge_weight", None)
        if isinstance(weight, float) and weight and self._ignores_edge_weight():
            raise InputError(
                f"{self.name} has no guide image, and so no use for the edge_weight of depths; drop it"
            )
        self._check_switches()
        self.check_maps((scan.rows, scan.cols))
        check_memory(self.settings(), len(scan.histograms))

    def check_maps(self, size: tuple[int, int]) -> None:
        for name, value in self.settings().items():
            if np.ndim(value) == 2 and np.shape(value) != size:
                raise InputError(
                    f"{name} has shape {np.shape(value)} but the scan has {size[0]} x {size[1]} pixels; "
                    "give one number, or one for each pixel"
                )

    def check_one_scan(self) -> None:
        """Refuse any option that relates frames to each other."""
        settings = self.settings()
        for name in self.changed_options():
            if self.options[name].between_frames and settings[name] != self.options[name].left_out:
                raise InputError(
                    f"{name} relates a frame to the others, and so has no use on one scan; drop it, or give "
                    "several frames"
                )

    def changed_options(self) -> list[str]:
        """Return the names of the options that are set to something other than their defaults."""
        changed = []
        for name, value in self.settings().items():
            first, *rest = self.options[name].path.split(".")
            default = self.__dataclass_fields__[first].default
            default = getattr(default, rest[0], None) if rest else default
            if value is not None and (not isinstance(value, int | float | str) or value != default):
                changed.append(name)
        return changed

    def unset_options(self) -> list[str]:
        """Those that a fit would learn."""
        wanted = (
            name for name, value in self.settings().items() if value is None and self.options[name].learned
        )
        return [name for name in wanted if self._is_on(self.options[name].switch)]

    def left_out_options(self) -> dict[str, float]:
        """The unset ones that a program does without, at the values where they have no effect."""
        return {name: x for name in self.unset_options() if (x := self.options[name].left_out) is not None}

    def require_hyperparameters(self, scan: Scan) -> None:
        """A program begins with this."""
        self.check(scan)
        if unset := [name for name in self.unset_options() if self.options[name].left_out is None]:
            raise InputError(
                f"{self.name} has no value for {', '.join(unset)}; give them with --set, or in Python with "
                "with_options(), by hand or from lidar_ppl.learned(result)"
            )

    def _sites(self, params: Params, scan: Scan) -> dict[str, Any]:
        from lidar_ppl.inference.program.forward import at_params

        # Our programs' deterministic sites only restate `params`. A user's may be anything, and so are computed.
        return at_params(self.program, scan, params, exact=self._has_our_program())

    def _has_our_program(self) -> bool:
        return type(self).program.__module__.startswith("lidar_ppl.")

    def _ignores_edge_weight(self) -> bool:
        return not self.takes_edge_weight and isinstance(getattr(self, "depths", None), DepthField)

    def _is_on(self, switch: str | None) -> bool:
        return switch is None or getattr(self, switch)

    def _check_switches(self) -> None:
        given = [(self.options[name].switch, name) for name in self.changed_options()]
        given += [
            (field.metadata.get("switch"), f"the prior of {field.name}")
            for field in dataclasses.fields(self)
            if type(getattr(self, field.name)) not in (type(field.default), NoneType)
        ]
        for switch, name in given:
            if not self._is_on(switch):
                raise InputError(f"{switch}=false leaves no use for {name}; drop one of the two")


def with_value(record: Any, path: list[str], name: str, value: Any) -> Any:
    """Return a copy of the record whose field at `path` has the value of the option `name`."""
    if len(path) > 1:
        return record.replace(**{path[0]: with_value(getattr(record, path[0]), path[1:], name, value)})
    # Checked here too, so that the error names the option and not the field.
    check = next(field for field in dataclasses.fields(record) if field.name == path[0]).metadata.get("check")
    return record.replace(**{path[0]: check(name, value) if check else value})
