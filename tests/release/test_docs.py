"""Every command, snippet and link in the README, the docs and the cards."""

import os
import re
import shlex
from pathlib import Path

import pytest
from matplotlib import pyplot

from tests.release import stand_ins

ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("LIDAR_PPL_DATA", ROOT.parent / "shared")).resolve()
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for pattern in ("README.md", "CHANGELOG.md", "docs/*.md", "inference/*.md", "models/*/*.md")
    for page in sorted(ROOT.glob(pattern))
}


def commands(text):
    """On lines of their own, quoted in full within a line, or in the table of formats."""
    found = re.findall(r"^    (?:\.venv/bin/)?lidar-ppl (.*)", text, re.M)
    found += re.findall(r"`lidar-ppl ([^`]* -o [^`]*|models)`", text)
    table = text.partition("| `lidar-ppl info …` |")[2].partition("\n\n")[0]
    found += [f"info {line}" for line in re.findall(r"`([^`]+)`", table)]
    return [shlex.split(line, comments=True) for line in found]


def snippets(text):
    return re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning", "ignore::FutureWarning:arviz")
@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if commands(text) or snippets(text)])
def test_examples_run(page, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, absent = stand_ins.write_all() | {"__name__": "__main__"}, []
    for command in commands(PAGES[page]):
        if real := [x for x in command if x in stand_ins.REAL and not stand_ins.copy_real(x, DATA)]:
            absent += real
            continue
        code, _, error = run(*command)
        assert code == 0, (command, error)
    for snippet in snippets(PAGES[page]):
        exec(compile(snippet, page, "exec"), names)
    pyplot.close("all")
    if absent:
        pytest.skip(f"the rest ran, but $LIDAR_PPL_DATA/formats has nothing to stand for {', '.join(absent)}")


def test_the_examples_are_found():
    assert [len(find(PAGES["README.md"])) for find in (commands, snippets)] == [2, 2]
    assert len(commands(PAGES["docs/formats.md"])) > 15


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`|(?m:^    .*)", "", PAGES[page])):
        file, _, anchor = link.partition("#")
        target = (ROOT / page).parent / file if file else ROOT / page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings], link
