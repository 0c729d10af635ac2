"""Word the response to doses, and give its table as a report, as CSV or as plain data."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ..analysis.doses import Midpoint
from .sheet import Sheet, Table
from .wording import with_unit

if TYPE_CHECKING:
    from pandas import DataFrame


def rounded(figure: float, digits: int) -> str:
    """Format a figure to so many digits, without an exponent for mere thousands."""
    short = float(f"{figure:.{digits}g}")
    return f"{short:g}"


def midpoint_text(found: Midpoint, unit: str | None) -> str:
    """Say where a curve falls to one half, or why that is not known."""

    def amount(dose: float) -> str:
        return f"{rounded(dose, 3)} {unit or ''}".rstrip()

    if math.isfinite(found.dose):
        return amount(found.dose)
    if found.dose == math.inf:
        return f"not reached by {amount(found.before)}"
    if math.isfinite(found.after):
        return f"below {amount(found.after)}, the lowest dose"
    return "not defined by the untreated cells"


def mixture_note(attrs: Mapping[str, Any]) -> list[str]:
    """Return a sentence on what follows from doses that are shares, if there are any."""
    shares = attrs["shares"]
    if len(shares) == 2:
        return ["The doses are shares of the cells, so the matrix follows from its corners."]
    if shares and len(attrs["drugs"]) == 2:
        return [f"The doses of {shares[0]} are shares of the cells, so they follow from 0 and 1."]
    return ["A dose is a share of the cells, so the line follows from its ends."] if shares else []


def dose_headings(table: "DataFrame") -> list[str]:
    """Return the headings of a table of `dose_response`, with the unit of each concentration."""
    return [with_unit(name, table.attrs["units"].get(name)) for name in table.columns]


def dose_sheet(table: "DataFrame") -> Sheet:
    """Lay out a table of `dose_response`, without the standard errors if all are 0."""
    attrs, headings = table.attrs, dose_headings(table)
    is_exact = not table["standard_error"].any()
    kept = [
        place
        for place, name in enumerate(table.columns)
        if name in attrs["drugs"] or not (is_exact and name.endswith("_error"))
    ]
    rows = [
        tuple("-" if math.isnan(row[place]) else rounded(row[place], 4) for place in kept)
        for row in table.itertuples(index=False, name=None)
    ]
    title = f"The readout is {attrs['readout']}, {attrs['when']}:"
    lead = Table(title, rows, tuple(headings[place] for place in kept))
    return Sheet("Dose response", tables=[lead], notes=attrs["notes"] + mixture_note(attrs))


def dose_data(table: "DataFrame") -> dict[str, Any]:
    """Return a table of `dose_response` for JSON, in which None is a figure that is not finite."""

    def finite(figures: Mapping[str, float]) -> dict[str, float | None]:
        return {name: value if math.isfinite(value) else None for name, value in figures.items()}

    attrs = table.attrs
    return {
        **{key: attrs[key] for key in ("drugs", "units", "readout", "when")},
        "rows": [finite(row) for row in table.to_dict("records")],
        "ic50": finite(attrs["ic50"]),
        "gr50": finite(attrs["gr50"]),
        "notes": attrs["notes"] + mixture_note(attrs),
    }
