"""Immutable records that JAX can trace."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, dataclass_transform

from wrapt import register_post_import_hook


def static(check: Callable[[str, Any], Any] | None = None, **keywords: Any) -> Any:
    """A field that is part of the record's structure under `jit`, and so must be hashable."""
    return dataclasses.field(metadata={"static": True, "check": check}, **keywords)


def checked(check: Callable[[str, Any], Any], **keywords: Any) -> Any:
    """A field that passes through `check(name, value)` when the record is made."""
    return dataclasses.field(metadata={"check": check}, **keywords)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static, checked))
class Struct:
    """Subclasses are frozen dataclasses and pytrees.

    Checks run when a record is made or replaced, but not when JAX rebuilds it around tracers.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False)
        # Reading a file needs no JAX, so JAX is told of the record when it is imported, or now if it has been.
        register_post_import_hook(lambda _: _register(cls), "jax")

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if check := field.metadata.get("check"):
                name = f"{type(self).__name__}.{field.name}"
                vars(self)[field.name] = check(name, getattr(self, field.name))

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed.

        Args:
            changes: The new values, by the fields' names.
        """
        return dataclasses.replace(self, **changes)


def _register(kind: type[Struct]) -> None:
    from jax import tree_util

    fixed = [field.name for field in dataclasses.fields(kind) if field.metadata.get("static")]
    traced = [field.name for field in dataclasses.fields(kind) if field.name not in fixed]

    def flatten(record: Struct) -> tuple[list[Any], tuple[Any, ...]]:
        leaves = [(tree_util.GetAttrKey(name), getattr(record, name)) for name in traced]
        return leaves, tuple(getattr(record, name) for name in fixed)

    def unflatten(structure: tuple[Any, ...], leaves: Any) -> Struct:
        record = object.__new__(kind)
        vars(record).update(zip([*fixed, *traced], [*structure, *leaves], strict=True))
        return record

    tree_util.register_pytree_with_keys(kind, flatten, unflatten)
