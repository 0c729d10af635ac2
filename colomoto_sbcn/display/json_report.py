"""Report a controller as JSON, for programs to read."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from ..analysis.result import Result
from ..errors import LimitError
from . import wording
from .report import law_is_slow, phenotype_data

_MOST_JSON_LEVELS = 20_000_000


def as_json(result: Result, cover: str = "runs") -> dict[str, Any]:
    """Return the controller's attributes as plain data, with fractions as strings.

    A part that is too large, or does not fit within the result's limits, is None.
    """
    with result.one_call(is_report=True):
        return _as_json(result, cover)


def _as_json(result: Result, cover: str) -> dict[str, Any]:
    def steps(phase: str) -> list[dict[str, Any]] | None:
        if result.solution.run is None:
            return None
        size = len(result.trajectory) * len(result.problem.network.max_levels)
        if size > _MOST_JSON_LEVELS:
            return None
        return [
            {"state": step.state, "inputs": step.inputs, "mode": step.mode, "cost": str(step.cost)}
            for step in getattr(result.trajectory, phase)()
        ]

    def law() -> dict[str, Any] | None:
        if law_is_slow(result, cover):
            return None
        network, found = result.problem.network, result.law(cover)
        rules = wording.rule_texts(network, found, result.problem.picks_mode)
        return {"rules": rules, "sensors": found.sensors(network), "cover": cover}

    def baselines() -> dict[str, Any]:
        found, action = result.baselines, result.baselines.best_constant_action
        return {
            "no_treatment": wording.as_data(found.no_treatment),
            "best_constant": wording.as_data(found.best_constant),
            "best_constant_action": action and {"inputs": action.inputs, "mode": action.mode},
            "simulated": found.simulated,
            "standard_error": found.standard_error,
            "settled": found.settled,
        }

    data = wording.headline(result) | {
        "caveats": wording.caveat_lines(result),
        "transient": _unless_too_large(lambda: steps("transient")),
        "cycle": _unless_too_large(lambda: steps("cycle")),
        "law": _unless_too_large(law),
    }
    runs = _unless_too_large(lambda: result.runs)  # before the baselines, which take their length
    data["baselines"] = _unless_too_large(baselines)
    if result.problem.is_stochastic and not result.problem.objective.is_total:
        found = _unless_too_large(lambda: result.phenotype)
        data["activity"], data["time_on"] = found and found.activity, found and found.time_on
        data["fates"] = found and [*map(asdict, found.fates)]
        data["settled"] = found and found.is_settled
        data["fair_order_bound"] = result.solution.stages and result.solution.stages.ceiling
    data["phenotypes"] = phenotype_data(result)
    if result.problem.objective.ends and not result.problem.is_stochastic:
        data["final_state"] = result.trajectory.state_after(len(result.trajectory) - 1)
    if runs and runs.is_settled:
        data["settling_time"] = runs.settling_time
    return data


def _unless_too_large(compute: Callable[[], Any]) -> Any:
    try:
        return compute()
    except LimitError:
        return None
