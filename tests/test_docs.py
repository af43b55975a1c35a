"""The manual's code runs, and its links lead somewhere."""

import json
import re
import shlex
import sys
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote

import pandapower.networks
import pytest

from pp_lineid import estimate_line_params
from pp_lineid.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
# These pages make every file that their `pp-lineid` commands need, so those are run too.
PAGES_WITH_COMMANDS = {"operator-model.md"}


def blocks(text):
    """The language, the first line's number and the code of each fenced block."""
    for fence in FENCE.finditer(text):
        code = re.sub(f"(?m)^{fence[1]}", "", fence[3])
        yield fence[2], text.count("\n", 0, fence.start(3)) + 1, code


def read(page):
    return page.read_text(encoding="utf-8")


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)$", FENCE.sub("", read(page)))
    return {re.sub(r"[^\w\- ]", "", heading.strip().lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", read(page)))
    links = re.findall(r'(?:\]\(|<img [^>]*src="|(?m:^)\[[^\]]+\]: )([^)"\s]+)', prose)
    broken = []
    for link in links:
        if re.match(r"[a-z]+:", link):
            continue
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in read(page)], ids=lambda p: p.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    module = ModuleType("manual_page")  # a dataclass looks its module up
    monkeypatch.setitem(sys.modules, module.__name__, module)
    n_run = 0
    for language, first_line, code in blocks(read(page)):
        if language == "python":  # padded, so that a traceback shows the page's own line
            exec(compile("\n" * (first_line - 1) + code, str(page), "exec"), vars(module))
            n_run += 1
        elif language == "sh" and page.name in PAGES_WITH_COMMANDS:
            for program, *arguments in map(shlex.split, code.splitlines()):
                assert program != "pp-lineid" or main(arguments) == 0, arguments
    assert n_run == read(page).count("```python"), "a block is not closed"
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def test_the_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    for cell in json.loads(read(ROOT / "docs" / "first-steps.ipynb"))["cells"]:
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), cell["id"], "exec"), names)
    sys.modules["matplotlib.pyplot"].close("all")
    assert "were corrected" in names["result"]._repr_html_() and (tmp_path / "report.html").exists()


def test_the_example_table_corrects_its_net():
    net = pandapower.networks.simple_four_bus_system()
    assert estimate_line_params(net, ROOT / "docs" / "example.csv", progress=False).written


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_images_resolve(page):
    assert broken_links(page) == []


def test_broken_links_are_seen(tmp_path):
    (tmp_path / "other.md").write_text("# The `wls` method\n")
    page = tmp_path / "page.md"
    page.write_text(
        "# Top\n[a](other.md#the-wls-method) [b](#top) [c](https://example.org) `x[0](y)`\n"
        "[d](gone.md) ![e](img/gone.png) [f](other.md#gone)\n```python\nz[0](w)\n```\n"
    )
    assert broken_links(page) == ["gone.md", "img/gone.png", "other.md#gone"]
