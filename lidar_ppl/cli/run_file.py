"""run.toml: what a fit was given, so that `--config` can repeat it. docs/results.md describes its format."""

import contextlib
import hashlib
import os
import tomllib
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import typer

import lidar_ppl
from lidar_ppl._util import defaults
from lidar_ppl._util.errors import InputError, unknown
from lidar_ppl.cli.console import say

NAME, FORMAT_VERSION = "run.toml", 1
_HEADING = "# To repeat this run: lidar-ppl fit --config run.toml -o FOLDER\n"
_SPELT = {"path": "input", "settings": "set"}  # parameters whose keys are not their own names
_NOT_RECORDED = "out", "config", "overwrite", "more", "measure"


class Run(NamedTuple):
    """`flags` are by their keys in the file, the input among them. `sha256` has one for each that names a file."""

    flags: dict[str, Any]
    sha256: dict[str, str]

    @classmethod
    def of(cls, arguments: dict[str, Any]) -> Self:
        """From the parameters of `fit`. It reads all the files that they name."""
        given = {name: x for name, x in arguments.items() if x is not None and name not in _NOT_RECORDED}
        flags, files = _anchored(given)
        digests = {name: digest for name, file in files.items() if (digest := _digest(file))}
        return cls({_key(name): value for name, value in flags.items()}, digests)

    def text(self) -> str:
        import tomli_w

        content = {"format_version": FORMAT_VERSION, "version": lidar_ppl.__version__, **self._asdict()}
        return _HEADING + tomli_w.dumps(content)

    def is_recorded(self, context: typer.Context) -> bool:
        """Whether the file of `--config` says all that this run's would."""
        recorded = context.meta.get(NAME, {})
        return (recorded.get("flags"), recorded.get("sha256")) == self

    def say_changes(self, context: typer.Context) -> None:
        """Since the run that `--config` repeats, if any."""
        recorded = context.meta.get(NAME, {})
        for name, digest in self.sha256.items():
            if recorded.get("sha256", {}).get(name, digest) != digest:
                what = "the input" if name == "input" else f"the file of --{name}"
                say("Warning", f"{what} has changed since the recorded run, so the result may differ")
        if (version := recorded.get("version", lidar_ppl.__version__)) != lidar_ppl.__version__:
            say("Note", f"the run was recorded by release {version}, whose result may differ")


def _take_defaults(context: typer.Context, path: Path | None) -> Path | None:
    """The file's flags become the defaults, so they are checked as the command line's are, and yield to those."""
    if path is None:
        return None
    content = context.meta[NAME] = _read(path)
    names = {_key(x.name): x.name for x in context.command.params if x.name and x.name not in _NOT_RECORDED}
    flags: dict[str, Any] = {}
    for key, value in content["flags"].items():
        if key not in names:
            raise unknown(f"flag in {path}:", key, names)
        if isinstance(value, dict) or isinstance(value, list) != (key == "set"):
            raise InputError(f"in {path}, {key} is {value!r}; give set a list, and each other flag one value")
        flags[names[key]] = list(map(str, value)) if key == "set" else str(value)
    if "settings" in flags:
        from lidar_ppl.results.migrations import run_settings

        flags["settings"], notes = run_settings(flags["settings"])
        for note in notes:
            say("Note", note)
    if address := flags.pop("scheduler", None):
        # A cluster's answers are unpickled, so a file that may be another's must not choose it.
        say("Note", f"the recorded run used --scheduler {address}; give that again to use it")
        flags.setdefault("tile", str(defaults.TILE))
    with contextlib.chdir(path.parent):
        context.default_map = _anchored(flags)[0]
    return path


Config = Annotated[
    Path | None,
    typer.Option(
        "--config",
        metavar="FILE",
        help="Repeat the run of this run.toml, with any other flags changed.",
        callback=_take_defaults,
        is_eager=True,
        readable=False,
    ),
]


def combined(context: typer.Context) -> dict[str, Any]:
    """The parameters. `--set` changes single options of the file's, and a geometry flag all of its geometry."""
    from lidar_ppl.measurement.geometry import Geometry

    arguments, recorded = dict(context.params), context.default_map or {}
    typed = {x for x in arguments if getattr(context.get_parameter_source(x), "name", "") == "COMMANDLINE"}
    if typed & {*Geometry._fields} and (replaced := recorded.keys() & {*Geometry._fields} - typed):
        arguments |= dict.fromkeys(replaced)
        lost = " and ".join(f"--{_key(name)}" for name in sorted(replaced))
        say(
            "Note",
            f"a geometry flag replaces all of the recorded geometry, its {lost} too",
        )
    settings = list(arguments["settings"] or ())
    changed = set(map(_option, settings))
    kept = [setting for setting in recorded.get("settings", ()) if _option(setting) not in changed]
    return arguments | {"settings": kept + settings or None}


def _read(path: Path) -> dict[str, Any]:
    try:
        content = tomllib.loads(path.read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path} ({reason}); give the {NAME} that a fit has written") from error
    version = content.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, from a newer release; upgrade lidar-ppl")
    if strange := [key for key in content if key not in (*Run._fields, "format_version", "version")]:
        raise InputError(f"{path} has the key {strange[0]!r} at its top; flags go below the line [flags]")
    if not isinstance(content.get("flags"), dict) or not isinstance(content.get("sha256", {}), dict):
        raise InputError(
            f"{path} has no table [flags] or a faulty [sha256]; give the {NAME} that a fit has written"
        )
    return content


def _key(name: str) -> str:
    return _SPELT.get(name, name.replace("_", "-"))


def _option(setting: str) -> str:
    return setting.partition("=")[0].strip().replace("-", "_")


def _anchored(flags: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Path]]:
    """The flags with whole paths, and the files that they name."""
    from lidar_ppl.io.auxiliary.geometry_files import FILE_FLAGS, split_pose_frame
    from lidar_ppl.io.formats import holds_arrays, split_address
    from lidar_ppl.tiling.sources import anchored

    files: dict[str, Path] = {}

    def whole(key: str, address: str) -> str:
        file, name = split_address(address)
        if not os.path.exists(path := Path(file).expanduser().resolve()):
            return address
        files[key] = path
        return f"{path}:{name}" if name else str(path)

    flags = dict(anchored(flags))
    for name, value in flags.items():
        if name == "path":
            files["input"] = Path(value).expanduser().resolve()
            flags[name] = str(files["input"])
        elif isinstance(value, str) and (name in FILE_FLAGS or (os.path.isabs(value) and name != "var")):
            prefix, address = split_pose_frame(value) if name == "pose" else ("", value)
            flags[name] = prefix + whole(_key(name), address)
    for index, setting in enumerate(settings := list(flags.get("settings", ()))):
        if holds_arrays(text := setting.partition("=")[2].strip()):
            settings[index] = f"{_option(setting)}={whole(f'set {_option(setting)}', text)}"
    return flags | ({"settings": settings} if settings else {}), files


def _digest(path: Path) -> str | None:
    """Of a folder or a pattern: that of its frames' or its store's files. None leaves the error to the reader."""
    from lidar_ppl.tiling.sources import is_folder_of_frames, list_frames

    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        if path.is_dir() or is_folder_of_frames(path):
            base = path if path.is_dir() else path.parent
            roots = list_frames(path, {})[0] if is_folder_of_frames(path) else [path]
            files = [x for root in roots for x in (root, *sorted(root.rglob("*"))) if x.is_file()]
            named = [(Path(os.path.relpath(x, base)).as_posix(), _digest(x)) for x in files]
            return hashlib.sha256(ascii(named).encode()).hexdigest()
    return None
