"""What `make docs` takes from the code and the folder, so that the site cannot fall behind either."""

from pathlib import Path
from typing import Any

from griffe import Class, Extension, Module

from pp_lineid.findings import KINDS

KINDS_MARK = "<!-- kinds of finding -->"


class InheritDocstrings(Extension):
    """`LineIdResult` takes its parent's docstring at run time, which a reader of the source misses."""

    def on_package(self, *, pkg: Module, **_: Any) -> None:
        if pkg.name == "pp_lineid":
            result: Class = pkg["result.LineIdResult"]
            result.docstring = result.docstring or pkg["results.result.Result"].docstring


def on_config(config: Any) -> None:
    pages = {path.name for path in Path(config.docs_dir).glob("*.md")} - {"index.md"}
    groups = [group for entry in config.nav[1:] for group in entry.values()]
    for group in groups:
        group[:] = [page for page in group if page in pages]
    groups[0] += sorted(pages.difference(*groups))


def on_page_markdown(markdown: str, **_: Any) -> str:
    rows = [f"| `{name}` | {kind.seen} | {kind.cure} |" for name, kind in KINDS.items()]
    return markdown.replace(
        KINDS_MARK, "\n".join(["| kind | what was seen | what to do |\n|---|---|---|", *rows])
    )
