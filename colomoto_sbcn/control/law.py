"""The controller as a few small rules over a few measured nodes."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..errors import ProblemError, unknown
from ..logic.circuit import Atom, mode_atom
from ..logic.parser import quote
from ..logic.printer import to_text
from ..model.network import Network
from ..model.objective import STEP, step_name
from ..model.problem import ControlProblem
from ..solver.chance.solution import ChanceSolution
from ..solver.graph.solution import Solution
from ..solver.laws.fitting import fit_treatment
from ..solver.laws.schedules import fit_schedule
from ..solver.objectives.solution import ObjectiveSolution
from ..solver.treatment import Treatment
from .coverage import NOT_ALL_SOLVED, covered_by_step, covered_states

_MOST_UNUSED_LISTED = 3

COVERS = {
    "runs": "the controller's own runs only",
    "reachable": "every reachable state",
}


@dataclass(frozen=True, eq=False, repr=False)
class FeedbackLaw:
    rules: Mapping[str, str]
    """The controls as text, over the nodes' ids."""
    sensors: tuple[str, ...]
    cover: str
    network: Network
    treatment: Treatment
    picks_mode: bool

    def __str__(self) -> str:
        labels = self.network.labels
        rules = _rule_texts(self.network, self.treatment, self.picks_mode, labels)
        if not rules:
            return "There is no law: the problem has no inputs, and no mode to choose."
        unused = [name for name, rule in rules.items() if rule == "0"]
        unused = unused if len(unused) > _MOST_UNUSED_LISTED else []
        kind = "Feedback law"
        if self.treatment.changes:
            kind = f"Schedule, in which {step_name(self.network)} counts from 0"
        return "\n".join(
            [
                f"{kind}, valid on {COVERS[self.cover]}:",
                *(f"  {name} = {rule}" for name, rule in rules.items() if name not in unused),
                *([f"  Never used: {', '.join(unused)}"] if unused else []),
                f"  Sensors: {', '.join(labels[node] for node in self.sensors) or 'none'}",
            ]
        )


def synthesise(
    problem: ControlProblem, solution: Solution | ChanceSolution | ObjectiveSolution, cover: str
) -> FeedbackLaw:
    if cover not in COVERS:
        raise ProblemError(unknown("cover", cover, COVERS))
    network, treatment = problem.network, _treatment_of(problem, solution, cover)
    read = treatment.nodes_read
    picks_mode = len(network.modes) > 1 and not problem.dynamics.switching
    rules = _rule_texts(network, treatment, picks_mode, {name: name for name in network.max_levels})
    sensors = tuple(node for node in network.nodes if node in read)
    return FeedbackLaw(rules, sensors, cover, network, treatment, picks_mode)


def _treatment_of(
    problem: ControlProblem, solution: Solution | ChanceSolution | ObjectiveSolution, cover: str
) -> Treatment:
    if isinstance(solution, ObjectiveSolution):
        by_step, table = covered_by_step(problem, solution, cover == "reachable"), solution.feedback
        return fit_schedule(problem.network, table.encoding.state, by_step, table.choices)
    if solution.law:
        if cover == "reachable":
            raise ProblemError(NOT_ALL_SOLVED)
        return solution.law.treatment
    listed = solution if isinstance(solution, Solution) else solution.listed
    assert listed is not None
    states, actions = covered_states(problem, listed, reachable=cover == "reachable")
    atoms, choices = listed.feedback.encoding.state, listed.feedback.choices
    return fit_treatment(problem.network, atoms, states, actions, choices)


def _rule_texts(
    network: Network,
    treatment: Treatment,
    picks_mode: bool,
    labels: Mapping[str, str],
) -> dict[str, str]:
    def spell(atom: Atom, positive: bool) -> str:
        if atom[0] == STEP:
            return f"{step_name(network)} {'>=' if positive else '<'} {atom[1]}"
        name = quote(labels[atom[0]])
        if network.max_levels[atom[0]] == 1:
            return name if positive else f"!{name}"
        return f"{name} {'>=' if positive else '<'} {atom[1]}"

    heads = {
        (name, level): labels[name] + (f":{level}" if network.max_levels[name] > 1 else "")
        for name in network.inputs
        for level in range(1, network.max_levels[name] + 1)
    }
    if picks_mode:
        heads |= {mode_atom(mode): f"@{mode}" for mode in network.modes}
    return {
        head: to_text(treatment.circuit, treatment.controls[atom], spell)
        for atom, head in heads.items()
    }
