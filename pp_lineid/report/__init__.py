"""A result as HTML: the page that an engineer signs off, and its short form for notebooks."""

from pp_lineid.report.page import notebook_html, write_report

__all__ = ["notebook_html", "write_report"]
