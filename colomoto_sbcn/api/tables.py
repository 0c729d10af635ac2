"""Offer results as pandas tables, in whose CSV a user's text stays text."""

import csv
import os
from typing import Any

import pandas as pd

from ..writers.escaping import csv_safe
from ..writers.files import check_writable, write_atomically


class TextSeries(pd.Series):  # type: ignore[misc]
    """Holds a Series whose names stay text when it is saved as CSV."""

    @property
    def _constructor(self) -> type["TextSeries"]:
        return TextSeries

    def to_csv(self, path_or_buf: Any = None, **options: Any) -> str | None:
        """Write CSV as `TextTable.to_csv` does."""
        return TextTable(self.to_frame()).to_csv(path_or_buf, **options)


class TextTable(pd.DataFrame):  # type: ignore[misc]
    """Holds a DataFrame whose names stay text when it is saved as CSV."""

    @property
    def _constructor(self) -> type["TextTable"]:
        return TextTable

    def to_csv(self, path_or_buf: Any = None, **options: Any) -> str | None:
        """Write CSV as pandas does, but with text in quotes, and never read as a formula.

        Parameters
        ----------
        path_or_buf
            The file to write. Without one, the text is returned.
        **options
            Other options of `pandas.DataFrame.to_csv`.

        Examples
        --------
        >>> from colomoto_sbcn import dose_response, example
        >>> dose_response(example("priming"), "Toxin").to_csv("toxin.csv", index=False)
        """
        table = pd.DataFrame(self).map(csv_safe).rename(index=csv_safe, columns=csv_safe)
        options = {"quoting": csv.QUOTE_NONNUMERIC} | options
        is_plain_file = isinstance(path_or_buf, str | os.PathLike) and not (
            options.keys() & {"mode", "encoding", "compression"}
        )
        if isinstance(path_or_buf, str | os.PathLike):
            check_writable(os.path.expanduser(path_or_buf))  # noqa: PTH111
        if not (is_plain_file and os.fspath(path_or_buf).lower().endswith(".csv")):
            return table.to_csv(path_or_buf, **options)  # type: ignore[no-any-return]
        write_atomically(os.path.expanduser(path_or_buf), table.to_csv(**options))  # noqa: PTH111
        return None


def as_text_table(table: pd.DataFrame) -> TextTable:
    """Return the same table, with its ``attrs``, as a `TextTable`."""
    safe = TextTable(table)
    safe.attrs = table.attrs
    return safe
