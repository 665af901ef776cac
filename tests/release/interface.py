"""The interface as lines of text: names with their signatures, options with their defaults, and flags."""

import dataclasses
import functools
import inspect
import re
from types import ModuleType

import typer

import lidar_ppl as lp
from lidar_ppl.cli import app
from lidar_ppl.results.maps import MAPS
from lidar_ppl.scanning.policy import Policy
from lidar_ppl.scanning.scanner import Scanner

MADE_BY_METHODS = lp.Scan, lp.Response, lp.Classes, lp.kernels.Photons, lp.scanning.Instrument


def exported(module=lp, prefix="lp"):
    """All that the modules' `__all__` lead to, by dotted name."""
    for name in module.__all__:
        value = getattr(module, name)
        if isinstance(value, ModuleType):
            yield from exported(value, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}", value


def line(name, value):
    made_by_call = (
        isinstance(value, type) and not issubclass(value, Exception) and value not in MADE_BY_METHODS
    )
    if not (made_by_call or inspect.isroutine(value)):
        return name
    parameters = [x for x in inspect.signature(value).parameters.values() if x.name != "self"]
    text = str(inspect.Signature([x.replace(annotation=x.empty) for x in parameters]))
    return name + re.sub(r"<function [^,)]*>", "<function>", text)


def members():
    """Of the exported classes. Only those in interface.txt are public."""
    for name, kind in exported():
        if isinstance(kind, type):
            fields = (
                [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
            )
            yield from (f"{name}.{field}" for field in fields)
            yield from (line(f"{name}.{x}", _member(kind, x)) for x in _own(kind))


def _own(kind):
    return [name for name in dir(kind) if name[0] != "_" and any(name in vars(base) for base in _ours(kind))]


def _ours(kind):
    return [base for base in kind.__mro__ if base.__module__.startswith("lidar_ppl")]


def _member(kind, name):
    member = getattr(kind, name)
    return member if inspect.isroutine(member) and callable(member) else None  # A cached property is not.


def required():
    """All that must be pinned."""
    yield from (line(name, value) for name, value in exported())
    for name, kind in lp.models.BY_NAME.items():
        yield from (f"option {name} {option}={value}" for option, value in kind().settings().items())
    for kind in (Policy, Scanner):
        yield from (
            f"option scan {x.name}={x.default}" for x in dataclasses.fields(kind) if x.name != "budget"
        )
    for name, command in typer.main.get_command(app).commands.items():
        yield from (
            f"flag {name} {' '.join(x.opts)}" + f"={x.default}" * bool(x.default) for x in command.params
        )
    yield from (f"map {name} {' '.join(facts[1:])}" for name, facts in MAPS.items())


def unexplained(pinned):
    """The pinned functions, classes and methods that have no docstring, or a parameter that it never names.

    A class inherits its bases' words, a method those of the one that it overrides, and an option has its help.
    """
    for text in (x for x in pinned if x.startswith("lp.") and "(" in x):
        *path, last = text.split("(")[0].split(".")[1:]
        owner = functools.reduce(getattr, path, lp)
        value = getattr(owner, last)
        sources = [value]
        if isinstance(value, type):
            sources = _ours(value)
        elif isinstance(owner, type):
            sources = [getattr(base, last) for base in _ours(owner) if last in vars(base)]
        words = " ".join(
            x.__doc__ or "" for x in sources if not (x.__doc__ or "").startswith(f"{x.__name__}(")
        )
        named = {
            *re.findall(r"\w+", words),
            *(x.path.split(".")[0] for x in getattr(value, "options", {}).values()),
        }
        if (
            missing := [x for x in inspect.signature(value).parameters if x not in {*named, "self"}]
            or not words
        ):
            yield text.split("(")[0], missing
