"""Offer the response to doses as a pandas table that can plot itself."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from ..engine.arrays import Grid
from .tables import TextTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES = ("share", "standard_error", "effect", "effect_error", "bliss_excess", "bliss_error")


class DoseTable(TextTable):
    """Holds the response at each dose, as a DataFrame. A part of it is a plain table.

    Examples
    --------
    >>> from colomoto_sbcn import dose_response, example
    >>> table = dose_response(example("priming"), ["Primed_on", "Toxin"])
    >>> len(table)
    36
    """

    def plot(self) -> "Figure":
        """Draw the curve of one drug, or for two the matrices of the share and the Bliss excess.

        Examples
        --------
        >>> from colomoto_sbcn import dose_response, example
        >>> table = dose_response(example("priming"), ["Primed_on", "Toxin"])
        >>> table.plot().savefig("matrix.pdf")
        """
        from ..display.dose_plot import plot_doses

        drugs, readout, when = (self.attrs[key] for key in ("drugs", "readout", "when"))
        return plot_doses(pd.DataFrame(self), drugs, readout, when)


def dose_table(rows: Grid, drugs: Sequence[str], readout: str, when: str) -> DoseTable:
    """Name the columns: the drugs, and then the figures."""
    headings = [f"{drug} (dose)" if drug in _FIGURES else drug for drug in drugs]
    table = DoseTable(rows, columns=[*headings, *_FIGURES[: 2 + 2 * len(drugs)]], copy=False)
    table.attrs |= {"drugs": headings, "readout": readout, "when": when}
    return table
