"""Word how predictions compare with measurements, as a report or as plain data."""

import math
from typing import Any

import numpy as np

from ..errors import count_of, joined, shorten
from ..explicit.solution import INTEGRATE, SIMULATE
from ..fitting.baselines import LINEAR, MEAN, entries_by_readout
from ..fitting.comparison import Compared, Interval, Score, Verdict
from ..model.cohort import Members
from ..model.measurements import Condition
from ..model.schedule import Dosing, shared_unit
from . import wording
from .sheet import Sheet, Table

TABLE_COLUMNS = ("row", "readout", "measured", "predicted", "standard_error")

_BASELINES = {MEAN: "the mean of the data", LINEAR: "a regression on the doses"}
_MOST_WORST, _MOST_READOUTS, _MOST_PHASES = 5, 20, 3
_FEW_CONDITIONS = 10


def comparison_sheet(compared: Compared) -> Sheet:
    """Lay out a comparison, with its verdict first."""
    return Sheet(
        "Held-out comparison" if compared.is_held_out else "Comparison with measurements",
        lead=[Table(" ".join(verdict_sentences(compared)))],
        facts=[_data_fact(compared), *score_facts(compared), _method_fact(compared)],
        tables=[*_readout_tables(compared), worst_table(compared)],
        notes=comparison_notes(compared),
    )


def figure_text(figure: float) -> str:
    """Format an error or a value to three digits, or a dash for none."""
    return "-" if math.isnan(figure) else f"{float(f'{figure:.3g}'):g}"


def correlation_text(correlation: float) -> str:
    """Format a correlation, or a dash for none."""
    return "-" if math.isnan(correlation) else f"{round(correlation, 2) + 0:.2f}"


def verdict_sentences(compared: Compared) -> list[str]:
    """Say whether the model predicts better than the baselines."""
    if not compared.verdicts:
        return ["No condition is held out, so there is no baseline to judge the model by."]
    wordings = {
        Verdict.NO_BETTER: ("The model predicts no better than {}.", " or "),
        Verdict.UNCLEAR: (
            "The model cannot be told from {}: its error is lower, but that may be chance.",
            " or ",
        ),
        Verdict.BETTER: ("The model predicts better than {}.", ", and than "),
    }
    sentences = []
    for verdict, (sentence, between) in wordings.items():
        names = [_BASELINES[name] for name, own in compared.verdicts.items() if own is verdict]
        if names:
            sentences.append(sentence.format(between.join(names)))
    own = compared.score_of(compared.predicted.values, compared.held_out)
    for name, rival in compared.baselines.items():
        if own.rmse < rival.rmse and own.fold_error >= rival.fold_error:
            sentences.append(
                f"Its RMSE is below that of {_BASELINES[name]}, but not its fold error."
            )
        if own.rmse >= rival.rmse and own.fold_error < rival.fold_error:
            sentences.append(
                f"Its fold error is below that of {_BASELINES[name]}, but not its RMSE."
            )
    return sentences


def score_facts(compared: Compared) -> list[tuple[str, str]]:
    """Return the error and the correlation with their intervals, and the baselines."""
    score, (errors, correlations) = compared.score, compared.intervals
    correlation = correlation_text(score.correlation) + _within(correlations, correlation_text)
    if math.isnan(score.correlation):
        correlation = "not defined, as the measured or the predicted values are all the same"
    facts = [
        ("Error (RMSE)", figure_text(score.rmse) + _within(errors, figure_text)),
        ("Correlation", correlation),
    ]
    if not math.isnan(score.fold_error):
        facts.append(
            ("Fold error", f"counts are typically {figure_text(score.fold_error)}-fold off")
        )
    if 0 < len(compared.held_out) < len(compared.entries):
        held = compared.score_of(compared.predicted.values, compared.held_out)
        facts.append(("Model, on the rows held out", _score_text(held)))
    labels = {MEAN: "Baseline, mean", LINEAR: "Baseline, linear"}
    return facts + [(labels[name], _score_text(own)) for name, own in compared.baselines.items()]


def _within(interval: Interval, text_of: Any) -> str:
    low, high = interval
    return "" if math.isnan(low) else f" (95% interval {text_of(low)} to {text_of(high)})"


def _score_text(score: Score) -> str:
    if math.isnan(score.rmse):
        return "none"
    fold = "" if math.isnan(score.fold_error) else f", {figure_text(score.fold_error)}-fold off"
    return f"RMSE {figure_text(score.rmse)}{fold}"


def _data_fact(compared: Compared) -> tuple[str, str]:
    conditions = len(np.unique(compared.conditions[compared.entries]))
    values = count_of(len(compared.entries), "held-out value" if compared.is_held_out else "value")
    under = count_of(conditions, "condition")
    return "Data", f"{values} under {under}, from {compared.data.source}"


def _method_fact(compared: Compared) -> tuple[str, str]:
    predicted = compared.predicted
    if predicted.method != SIMULATE:
        return "Predictions", wording.INTEGRATED if predicted.method == INTEGRATE else "exact"
    error = predicted.errors[compared.entries].max()
    return "Predictions", f"simulated, with standard errors of up to {error:.2g}"


def readout_scores(compared: Compared) -> dict[str, tuple[int, Score, dict[str, float]]]:
    """Return for each readout its number of values, its score and the errors of the baselines."""
    found = {}
    for readout, entries in entries_by_readout(compared.data).items():
        held = entries[compared.folds[entries] >= 0]
        own = held if compared.is_held_out else entries
        if len(own):
            rivals = {name: compared.score_of(v, held).rmse for name, v in compared.rivals.items()}
            score = compared.score_of(compared.predicted.values, own)
            found[readout.heading] = len(own), score, rivals
    return found


def _readout_tables(compared: Compared) -> list[Table]:
    scores = readout_scores(compared)
    if len(scores) < 2:
        return []
    title = "By readout:"
    if len(scores) > _MOST_READOUTS:
        title = f"The {_MOST_READOUTS} worst of {len(scores):,} readouts:"
        scores = dict(sorted(scores.items(), key=lambda own: -own[1][1].rmse)[:_MOST_READOUTS])
    rows = [
        (
            shorten(name, 40),
            f"{count:,}",
            correlation_text(score.correlation),
            *map(figure_text, (score.rmse, rivals[MEAN], rivals[LINEAR])),
        )
        for name, (count, score, rivals) in scores.items()
    ]
    headings = "readout", "values", "correlation", "RMSE", "of mean", "of linear"
    return [Table(title, rows, headings)]


def worst_table(compared: Compared) -> Table:
    """Return the conditions that are predicted worst, each with its worst value."""
    data = compared.data
    places = data.lines or data.rows
    rows = [
        (
            shorten(str(places[entry]), 20),
            shorten(data.readouts[entry].heading, 30),
            figure_text(data.values[entry]),
            figure_text(compared.predicted.values[entry]),
            shorten(condition_text(compared.members, data.conditions[entry])),
        )
        for entry in compared.worst(_MOST_WORST)
    ]
    headings = "line" if data.lines else "row", "readout", "measured", "predicted", "condition"
    return Table("The worst conditions:", rows, headings)


def condition_text(members: Members, condition: Condition) -> str:
    """Name the member, the treatment and the time of a condition."""
    treatment = condition.treatment
    if treatment.repeats and len(treatment.phases) == 1:
        text = _dosing_text(members, treatment.phases[0].dosing)
    else:
        phases = [
            f"{_dosing_text(members, dosing)} for {wording.time_text(duration)}"
            for duration, dosing in treatment.phases
        ]
        text = joined(phases, _MOST_PHASES) + (", repeated" if treatment.repeats else "")
    if condition.member is not None:
        text = f"{members.names[condition.member]}: {text}"
    if condition.time is not None:
        text += f", at {wording.moment_text(members.first, condition.time)}"
    return text


def _dosing_text(members: Members, dosing: Dosing) -> str:
    parts = [f"@{dosing.mode}"] if dosing.mode else []
    for name, dose in dosing.doses:
        label, unit = members.first.network.labels[name], shared_unit(members.problems, name)
        is_plain = dose == 1 and unit is None
        parts.append(
            label if is_plain else f"{label} {wording.time_text(dose)} {unit or ''}".strip()
        )
    return " + ".join(parts) or "untreated"


def comparison_notes(compared: Compared) -> list[str]:
    """Say how the table was read, and what the figures rest on."""
    notes = list(compared.data.notes)
    if compared.fold_count:
        how = f"in {compared.fold_count:,} folds" if compared.fold_count > 1 else "on other rows"
        notes.append(f"The baselines use no model, and are fitted and then tested {how}.")
    if compared.units(compared.entries).max() + 1 < _FEW_CONDITIONS:
        notes.append("With so few conditions, the intervals are rough and may be too narrow.")
    readouts = {compared.data.readouts[entry] for entry in compared.entries}
    if len({readout.quantity for readout in readouts}) > 1:
        notes.append("The readouts have different scales, and the largest weighs most in the RMSE.")
    return notes


def table_columns(compared: Compared) -> dict[str, Any]:
    """Return the columns of `Comparison.table`."""
    data, entries, predicted = compared.data, compared.entries, compared.predicted
    columns = (
        [data.rows[entry] for entry in entries],
        [data.readouts[entry].heading for entry in entries],
        *(own[entries] for own in (data.values, predicted.values, predicted.errors)),
    )
    return dict(zip(TABLE_COLUMNS, columns, strict=True))


def comparison_data(compared: Compared) -> dict[str, Any]:
    """Return a comparison for JSON, in which None is a figure that is not defined."""
    score, (errors, correlations) = compared.score, compared.intervals
    rows = zip(*table_columns(compared).values(), strict=True)
    return {
        "rmse": _finite(score.rmse),
        "rmse_interval": list(map(_finite, errors)),
        "correlation": _finite(score.correlation),
        "correlation_interval": list(map(_finite, correlations)),
        "fold_error": _finite(score.fold_error),
        "baselines": {name: _finite(own.rmse) for name, own in compared.baselines.items()},
        "verdicts": {name: verdict.value for name, verdict in compared.verdicts.items()},
        "folds": compared.fold_count,
        "method": compared.predicted.method,
        "table": [
            dict(zip(TABLE_COLUMNS, (_label(row), name, *map(_finite, figures)), strict=True))
            for row, name, *figures in rows
        ],
        "notes": verdict_sentences(compared) + comparison_notes(compared),
    }


def _finite(figure: float) -> float | None:
    return float(figure) if math.isfinite(figure) else None


def _label(row: object) -> int | str:
    return int(row) if isinstance(row, int | np.integer) else str(row)
