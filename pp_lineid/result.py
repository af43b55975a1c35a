"""The public result: what `results` found, with the ways to show it."""

import os

from pp_lineid.results.result import Result


class LineIdResult(Result):
    __doc__ = Result.__doc__

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write the report, one self-contained page.

        Parameters
        ----------
        path : str or path
            The file, which is replaced atomically.
        """
        from pp_lineid.report import write_report  # it loads jinja2

        write_report(self, path)

    def _repr_html_(self) -> str:
        from pp_lineid.report import notebook_html

        return notebook_html(self)
