"""Offer the response to doses as a pandas table that can plot itself."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..engine.arrays import Floats, Grid
from .tables import TextTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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


def dose_table(
    doses: Mapping[str, Floats], figures: Iterable[tuple[str, Grid]], readout: str, when: str
) -> DoseTable:
    """Make a row of each combination of the drugs' doses, with the figures after them."""
    columns = {name: values.ravel() for name, values in figures}
    headings = [f"{drug} (dose)" if drug in columns else drug for drug in doses]
    grids = (grid.ravel() for grid in np.meshgrid(*doses.values(), indexing="ij"))
    table = DoseTable(dict(zip(headings, grids, strict=True)) | columns, copy=False)
    table.attrs |= {"drugs": headings, "readout": readout, "when": when}
    return table
