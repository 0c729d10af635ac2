"""Offer the response to doses as a pandas table that can plot itself."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..analysis.doses import Axis, Response
from ..display.dose_report import midpoint_text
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

    @property
    def ic50(self) -> dict[str, float]:
        """Return the dose at which each drug with a pharmacology has, alone, an effect of 0.5.

        It is interpolated between the doses of the table. It is infinite if it is not reached, and
        NaN if it lies below the lowest concentration or there is no effect to measure.
        """
        return dict(self.attrs["ic50"])

    @property
    def gr50(self) -> dict[str, float]:
        """Return the dose at which ``gr`` is 0.5, as for `ic50`. Without growth it is empty."""
        return dict(self.attrs["gr50"])

    def plot(self) -> "Figure":
        """Draw the curve of one drug, or for two the matrices of the share and the Bliss excess.

        Concentrations are on a log scale.

        Examples
        --------
        >>> from colomoto_sbcn import dose_response, example
        >>> table = dose_response(example("priming"), ["Primed_on", "Toxin"])
        >>> table.plot().savefig("matrix.pdf")
        """
        from ..display.dose_plot import plot_doses

        return plot_doses(pd.DataFrame(self), self.attrs)


def dose_table(
    labels: Mapping[str, str], axes: Sequence[Axis], response: Response, readout: str, when: str
) -> DoseTable:
    """Make a row of each combination of the drugs' doses, with the figures after them."""
    columns = {name: values.ravel() for name, values in response.columns()}
    names = [labels[axis.drug] for axis in axes]
    headings = [f"{name} (dose)" if name in columns else name for name in names]
    by_heading = dict(zip(headings, axes, strict=True))
    grids = (grid.ravel() for grid in np.meshgrid(*(axis.doses for axis in axes), indexing="ij"))
    table = DoseTable(dict(zip(headings, grids, strict=True)) | columns, copy=False)
    attrs: dict[str, Any] = {"drugs": headings, "readout": readout, "when": when}
    attrs["units"] = {name: axis.unit for name, axis in by_heading.items() if axis.unit is not None}
    attrs["shares"] = [name for name, axis in by_heading.items() if axis.is_mixed]
    attrs |= {"ic50": {}, "gr50": {}, "notes": []}
    for kind, found in response.midpoints().items():
        for name, axis in zip(names, axes, strict=True):
            if axis.drug in found:
                attrs[kind.lower()][name] = found[axis.drug].dose
                text = midpoint_text(found[axis.drug], axis.unit)
                attrs["notes"].append(f"{kind} of {name}: {text}")
    table.attrs |= attrs
    return table
