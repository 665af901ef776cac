"""Gathers the README, the docs, the cards, the notebooks and the docstrings into one folder, for MkDocs."""

import base64
import functools
import inspect
import json
import re
import shutil
from pathlib import Path

import lidar_ppl as lp

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "build" / "pages"
_COPIED = (
    "README.md",
    "CHANGELOG.md",
    "docs/*.md",
    "docs/*.png",
    "inference/*.md",
    "models/*/*.md",
    "models/*/*.png",
)


def copy_pages() -> None:
    for source in (path for pattern in _COPIED for path in ROOT.glob(pattern)):
        target = PAGES / source.relative_to(ROOT)
        target.parent.mkdir(parents=True, exist_ok=True)
        if source.suffix == ".md":
            target.write_text(_linked(source.read_text("utf-8")), "utf-8")
        else:
            shutil.copy(source, target)


def _linked(text: str) -> str:
    """Links to the notebooks lead to their pages."""
    return re.sub(r"\.ipynb\)", ".md)", re.sub(r"(\]\((?:\.\./)*notebooks)\)", r"\1/index.md)", text))


def write_notebooks() -> None:
    """With the output that they hold. None is run."""
    (folder := PAGES / "notebooks").mkdir()
    index = ["# Notebooks", "Their files are in the folder `notebooks` of the source."]
    for path in sorted(ROOT.glob("notebooks/*.ipynb"), key=lambda x: int(x.name.split("-")[0])):
        parts = []
        for cell in json.loads(path.read_text("utf-8"))["cells"]:
            source = "".join(cell["source"])
            parts.append(_linked(source) if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
            for output in cell.get("outputs", ()):
                if picture := output.get("data", {}).get("image/png"):
                    (folder / (name := f"{path.stem}-{len(parts)}.png")).write_bytes(
                        base64.b64decode("".join(picture))
                    )
                    parts.append(f"![The cell's picture]({name})")
                elif text := output.get("text") or output.get("data", {}).get("text/plain"):
                    parts.append(f"```text\n{''.join(text)}\n```")
        (folder / f"{path.stem}.md").write_text("\n\n".join(parts), "utf-8")
        index.append(f"- [{parts[0].splitlines()[0].lstrip('# ')}]({path.stem}.md)")
    (folder / "index.md").write_text("\n\n".join(index), "utf-8")


def write_reference() -> None:
    """Of the pinned functions and classes, with their pinned members, and each model's options."""
    lines = (ROOT / "tests/release/interface.txt").read_text("utf-8").splitlines()
    names, parts = sorted({x.split("(")[0] for x in lines if x.startswith("lp.")}), ["# Reference"]
    for name in names:
        owner = functools.reduce(getattr, name.split(".")[1:-1], lp)
        value = None if isinstance(owner, type) else getattr(owner, name.split(".")[-1])
        if inspect.isfunction(value) or isinstance(value, type):
            members = [x.rpartition(".")[2] for x in names if x.rpartition(".")[0] == name]
            source = f"{value.__module__}.{value.__qualname__}"
            parts.append(f"## `{name}`\n\n::: {source}\n    options: {{members: {members or 'false'}}}")
            if options := getattr(value, "options", None):
                rows = (f"| `{option}` | {x.help} |" for option, x in options.items())
                parts.append("\n".join(["| option | meaning |", "|---|---|", *rows]))
    (PAGES / "reference.md").write_text("\n\n".join(parts), "utf-8")


if __name__ == "__main__":
    shutil.rmtree(PAGES, ignore_errors=True)
    copy_pages()
    write_notebooks()
    write_reference()
