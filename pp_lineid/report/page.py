"""Fills the templates. They escape everything but the figures, so the user's names stay text."""

import os
from datetime import datetime
from functools import cache
from importlib.metadata import version

from jinja2 import Environment, PackageLoader, StrictUndefined

from pp_lineid.files.tables import writing
from pp_lineid.report import customers, summary, tables
from pp_lineid.results.result import SHOWN_LINES, Result


@cache
def _templates() -> Environment:
    loader = PackageLoader("pp_lineid.report")
    return Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )


def write_report(result: Result, path: str | os.PathLike[str]) -> None:
    from pp_lineid.report.figures import draw_figures  # a notebook's summary needs no matplotlib

    page = (
        _templates()
        .get_template("report.html")
        .render(
            net_name=result._net_name,
            verdict=result._verdict,
            params=result.params,
            customers=customers.worse_off(result),
            orders=summary.work_orders(result),
            facts=summary.facts(result),
            figures=draw_figures(result),
            findings=summary.findings_by_kind(result),
            sections=tables.sections(result),
            changed=tables.changed_lines(result),
            zero_sequence=tables.zero_sequence(result),
            unchanged=tables.unchanged_lines(result),
            meters=tables.meters(result),
            made=f"{datetime.now().astimezone():%Y-%m-%d %H:%M %z}",
            version=version("pp-lineid"),
        )
    )
    with writing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def notebook_html(result: Result) -> str:
    return (
        _templates()
        .get_template("notebook.html")
        .render(
            result=result,
            verdict=result._verdict,
            orders=summary.work_orders(result),
            changed=tables.largest_changes(result, SHOWN_LINES),
            findings=summary.findings_by_kind(result),
        )
    )
