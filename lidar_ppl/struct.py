"""Immutable records that JAX can trace."""

import dataclasses
from typing import Any, ClassVar, Self, dataclass_transform

import jax


def static(**keywords: Any) -> Any:
    """A field that is part of the record's structure under `jit`, and so must be hashable."""
    return dataclasses.field(metadata={"static": True}, **keywords)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
class Struct:
    """Subclasses are frozen dataclasses and pytrees.

    `__post_init__` may check its fields: it does not run when JAX rebuilds the record around tracers.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False)  # type: ignore[call-overload]
        fixed = [field.name for field in dataclasses.fields(cls) if field.metadata.get("static")]
        traced = [field.name for field in dataclasses.fields(cls) if field.name not in fixed]

        def flatten(record: Self) -> tuple[list[Any], tuple[Any, ...]]:
            leaves = [(jax.tree_util.GetAttrKey(name), getattr(record, name)) for name in traced]
            return leaves, tuple(getattr(record, name) for name in fixed)

        def unflatten(structure: tuple[Any, ...], leaves: Any) -> Self:
            record = object.__new__(cls)
            vars(record).update(zip([*fixed, *traced], [*structure, *leaves], strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)
