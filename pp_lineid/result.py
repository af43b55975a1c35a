"""The public result: what `results` found, with the ways to show it."""

import os

import pandas as pd

from pp_lineid.handover.changes import change_table
from pp_lineid.results.result import Result


class LineIdResult(Result):
    __doc__ = Result.__doc__

    @property
    def changes(self) -> pd.DataFrame:
        """A row for each value in which the corrected net differs from the record.

        The corrected net has the sure proposals, and the estimated lines unless they were refused. What an
        earlier estimate wrote is listed too, also where this one puts the record's value back.

        Returns
        -------
        DataFrame
            `element_type`, `element`, `name`, `origin_id` and `column` say where. `recorded` is the original
            record (NaN if there was none), `previous` the value before this estimate, and `corrected` the new
            one. True and False are 1 and 0. `low` and `high` bound an estimated impedance at 95 %. `written`
            is False while the value waits for `apply` or `structure=True`. `significant` is True for the
            proposals' edits, where the record lies outside the interval, and where the value has changed
            since the last estimate.
        """
        return change_table(self)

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
