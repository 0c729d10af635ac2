"""The controller as text, for people."""

from ..control import wording
from ..control.objective_result import ObjectiveResult
from ..control.result import AnyResult, ChanceResult
from ..control.rough_runs import Rough
from ..errors import LimitError, shorten
from .long_run import long_run_lines
from .phenotypes import phenotype_lines
from .run_lines import run_lines

_MOST_NAMES = 12
_LONGEST_RULE = 400
_MOST_STATES_FOR_A_LAW = 1 << 20
_MOST_VISITED_FOR_A_LAW = 1 << 14


def report(result: AnyResult, cover: str = "runs") -> str:
    facts = main_facts(result) + wording.ruleless_facts(result.problem.network, _MOST_NAMES)
    width = max(len(label) for label, _ in facts) + 1
    lines = [f"{label + ':':<{width}} {text}" for label, text in facts]
    sections = [
        lines,
        phenotype_lines(result),
        course_lines(result),
        law_lines(result, cover),
        [wording.updating_note(result.problem)],
    ]
    return "\n\n".join("\n".join(section) for section in sections if section)


def main_facts(result: AnyResult) -> list[tuple[str, str]]:
    facts = wording.result_facts(result) + wording.baseline_facts(result)
    if result.problem.objective_key:
        return facts + [
            (k, shorten(v, _LONGEST_RULE)) for k, v in wording.objective_facts(result.problem)
        ]
    if result.problem.dynamics.is_asynchronous or result.problem.network.memory:
        return facts
    return [*facts, ("If asynchronous", _timing_line(result))]


def _timing_line(result: AnyResult) -> str:
    try:
        timing = None if law_is_slow(result, "runs") else result.timing
    except LimitError:
        timing = None
    if timing is None:
        return "not worked out here: call evaluate() on the asynchronous problem"

    def figure(rough: Rough) -> str:
        if timing.is_exact:
            return wording.number(rough.cost)
        doubts = [f"+/- {rough.error:.1g}"] * (rough.error > 1e-9) + ["not settled"] * (
            not rough.is_settled
        )
        return f"about {rough.cost:.3g}" + f" ({', '.join(doubts)})" * bool(doubts)

    law = "in short runs, " * (not timing.is_exact) + f"this law costs {figure(timing.law)}"
    if timing.law.violation:
        broken = "a constraint" + " or max_active" * (result.problem.max_active is not None)
        law += f" and breaks {broken} in {wording.percent(timing.law.violation)} of runs"
    if timing.constant is None:
        return law + (
            "; each constant treatment breaks a constraint" if timing.has_constants else ""
        )
    action = wording.treatment(result.problem.network, result.problem.action_of(timing.constant[1]))
    return f"{law}; the best constant treatment {figure(timing.constant[0])}, with {action}"


def course_lines(result: AnyResult) -> list[str]:
    if isinstance(result, ChanceResult):
        return long_run_lines(result)
    if result.problem.is_stochastic:
        return ["Runs differ by chance: plot() and to_dataframe() give their mean course."]
    return run_lines(result)


def law_lines(result: AnyResult, cover: str = "runs") -> list[str]:
    if law_is_slow(result, cover):
        return ["The law covers too many states to show here: call law(), or save the closed loop."]
    try:
        return [shorten(line, _LONGEST_RULE) for line in str(result.law(cover)).split("\n")]
    except LimitError as error:
        return [f"The law is not shown: {error}"]


def law_is_slow(result: AnyResult, cover: str) -> bool:
    if cover in result.laws or result.solution.law:
        return False
    if isinstance(result, ChanceResult) and result.solution.listed:
        covered = result.solution.listed.is_visited | (cover != "runs")
        return int(covered.sum()) > _MOST_VISITED_FOR_A_LAW
    if isinstance(result, ObjectiveResult) and (
        result.problem.is_stochastic or result.problem.is_game
    ):
        visited, rows = result.solution.is_visited, len(result.solution.feedback.actions)
        if (
            rows if visited is None or cover != "runs" else visited.sum()
        ) > _MOST_VISITED_FOR_A_LAW:
            return True
    return result.problem.initial_count > _MOST_STATES_FOR_A_LAW
