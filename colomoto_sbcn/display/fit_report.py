"""Put a fit into words: first how it predicts what it has not seen, and then its parameters."""

import math
from typing import Any

from ..advice import either, option
from ..errors import count_of, joined
from ..fitting.fitted import CONFIDENCE, Estimated, Fitted
from ..fitting.parameters import GROWTH, NOISE, PHARMACOLOGY, RATES, STARTS
from .comparison_report import comparison_data, comparison_sheet, figure_text
from .sheet import Sheet, Table

_MOST_ROWS, _MOST_NAMES = 30, 12


def parameter_name(fitted: Fitted, estimated: Estimated) -> str:
    """Name a parameter, as in "ec50 of PI3K_off"."""
    kind, name, key, *_ = estimated.parameter
    label = fitted.members.first.network.labels.get(name, name)
    words = {
        RATES: f"rate {key} of {label}",
        NOISE: f"noise {key} of {label}",
        STARTS: f"start of {label}",
        PHARMACOLOGY: f"{key} of {label}",
        GROWTH: f"{key} with {name}",
    }[kind]
    owner = _owner(fitted, estimated)
    return f"{words} in {owner}" if owner else words


def _owner(fitted: Fitted, estimated: Estimated) -> str:
    """Name the member whose parameter it is, or nobody if all share it."""
    names = [fitted.members.names[member] for member in estimated.parameter.members]
    return f"{names[0]} and {count_of(len(names) - 1, 'other')}" if names[1:] else "".join(names)


def parameter_columns(fitted: Fitted) -> dict[str, dict[str, Any]]:
    """Return the columns of `Fit.parameters`, by the name of each parameter."""
    return {
        parameter_name(fitted, own): {
            "kind": own.parameter.kind,
            "name": own.parameter.name,
            "key": own.parameter.key,
            **({"member": _owner(fitted, own)} if fitted.members.is_cohort else {}),
            "given": own.given,
            "value": own.value,
            "lower": own.lower,
            "upper": own.upper,
            "pinned": own.is_pinned,
        }
        for own in fitted.estimates()
    }


def fit_sheet(fitted: Fitted) -> Sheet:
    """Lay out a fit, with the verdict on its held-out predictions first."""
    sheet = Sheet("", lead=[Table(_why_not_judged(fitted))], notes=fitted.fitting.data.notes)
    if fitted.compared:
        sheet = comparison_sheet(fitted.compared)
    estimates = fitted.estimates()
    loose = [parameter_name(fitted, own) for own in estimates if not own.is_pinned]
    method = "simulated" if fitted.fitting.is_simulated else "exact"
    facts = [
        *sheet.facts,
        (
            "Fitted",
            f"{count_of(len(estimates), 'parameter')} to "
            f"{count_of(len(fitted.fitting.data), 'value')}, on {method} figures",
        ),
        ("Not pinned down", joined(loose, _MOST_NAMES) or "none"),
    ]
    if fitted.compared:
        facts.insert(len(sheet.facts), ("Training error", _training_error(fitted)))
    if fitted.stopped_by:
        facts.append(("Stopped by", f"{option(fitted.stopped_by)}, so this is the best fit so far"))
    tables = [*_parameter_tables(fitted, estimates), *sheet.tables]
    return Sheet("Fit", sheet.lead, facts, tables, [*_notes(fitted, bool(loose)), *sheet.notes])


def _why_not_judged(fitted: Fitted) -> str:
    cause = "It was NOT cross-validated"
    if (fitted.fitting.folds >= 0).any():
        cause = f"{option(str(fitted.stopped_by))} came before the cross-validation was done"
    return f"{cause}, so nothing shows how well this fit predicts."


def _training_error(fitted: Fitted) -> str:
    """Give the error on the scale of the fit. It is shown only beside the held-out one."""
    pairs = list(zip(fitted.fitting.data.readouts, fitted.optimum.residuals, strict=True))
    parts = []
    for is_count in (False, True):
        squares = [residual**2 for readout, residual in pairs if readout.is_count == is_count]
        error = math.sqrt(sum(squares) / max(1, len(squares)))
        if squares and is_count:
            parts.append(f"counts {figure_text(math.exp(error))}-fold off")
        elif squares:
            parts.append(f"RMSE {figure_text(error)}")
    return f"{', '.join(parts)}, which flatters the fit"


def _parameter_tables(fitted: Fitted, estimates: list[Estimated]) -> list[Table]:
    shown, title = estimates, "The parameters:"
    if len(estimates) > _MOST_ROWS:
        shown = [own for own in estimates if own.is_pinned][:_MOST_ROWS]
        every = either(python="see parameters for all", command="--output FILE.csv saves all")
        title = f"{len(shown)} of the parameters, which the data pin down ({every}):"
    rows = [
        (
            parameter_name(fitted, own),
            figure_text(own.given),
            figure_text(own.value),
            f"{figure_text(own.lower)} to {figure_text(own.upper)}",
        )
        for own in shown
    ]
    headings = "Parameter", "Given", "Fitted", f"{CONFIDENCE:.0%} interval"
    return [Table(title, rows, headings)] if rows else []


def _notes(fitted: Fitted, has_loose: bool) -> list[str]:
    notes, end = [], fitted.members.first.objective.end_time
    times = {end if own.time is None else own.time for own in fitted.fitting.data.conditions}
    if len(times - {0}) <= 1:
        notes.append(
            "Data from one time say little about durations. Measure at a second time before you "
            "trust the timing of a schedule."
        )
    if has_loose:
        cohort = either(python="cohort(50)", command="the file that --cohort saves")
        notes.append(
            "Where a parameter is not pinned down, its value leans on the given one. Plan for "
            f"{cohort}, which holds across what the data leave open."
        )
    if fitted.optimum.stopped_by:
        notes.append("A fit that is cut short has wider intervals than the data would give.")
    shared = [own for own in fitted.fitting.parameters.moving if not own.members]
    if fitted.members.is_cohort and shared:
        notes.append(
            "A parameter that names no member moves by the same factor in all. It is shown as in "
            f'"{fitted.members.names[0]}", or else in the first member that has it.'
        )
    notes.append("The intervals hold only as far as the model itself is right.")
    return notes


def fit_data(fitted: Fitted) -> dict[str, Any]:
    """Return a fit for JSON, in which None is an interval without an end."""
    parameters = [
        {key: None if value == math.inf else value for key, value in columns.items()}
        for columns in parameter_columns(fitted).values()
    ]
    return {
        "parameters": parameters,
        "held_out": comparison_data(fitted.compared) if fitted.compared else None,
        "stopped_by": fitted.stopped_by,
        "notes": list(fitted.fitting.data.notes),
    }
