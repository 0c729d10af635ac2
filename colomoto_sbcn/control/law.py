"""The controller as a few small rules over a few measured nodes."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..engine.arrays import unpack
from ..errors import ProblemError, unknown
from ..logic.circuit import FALSE, Atom, Circuit, mode_atom
from ..logic.cover import fit
from ..logic.parser import quote
from ..logic.printer import to_text
from ..model.network import Network
from ..model.problem import ControlProblem
from ..solver.chance.solution import ChanceSolution
from ..solver.graph.solution import Solution
from ..solver.listing.machines import control_bits
from .coverage import covered_states
from .sensors import choose_sensors
from .treatment import Treatment, make_consistent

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
        unused = [name for name, rule in rules.items() if rule == "0"]
        unused = unused if len(unused) > _MOST_UNUSED_LISTED else []
        return "\n".join(
            [
                f"Feedback law, valid on {COVERS[self.cover]}:",
                *(f"  {name} = {rule}" for name, rule in rules.items() if name not in unused),
                *([f"  Never used: {', '.join(unused)}"] if unused else []),
                f"  Sensors: {', '.join(labels[node] for node in self.sensors) or 'none'}",
            ]
        )


def synthesise(
    problem: ControlProblem, solution: Solution | ChanceSolution, cover: str
) -> FeedbackLaw:
    if cover not in COVERS:
        raise ProblemError(unknown("cover", cover, COVERS))
    network, atoms = problem.network, solution.feedback.encoding.state
    states, actions = covered_states(problem, solution, reachable=cover == "reachable")
    measured, states, rows = choose_sensors(atoms, states, actions)
    controls = network.actions.atoms()
    wanted = control_bits(controls, solution.feedback.choices)[:, actions[rows]]
    circuit, literals = Circuit(), {}
    for control, truth in zip(controls, wanted, strict=True):
        if control == mode_atom(network.modes[0]) or not truth.any():
            literals[control] = FALSE
            continue
        columns, seen, firsts = choose_sensors(atoms, states, truth)
        points = unpack(seen, len(atoms))[:, columns]
        literals[control] = fit(
            circuit, [circuit.atom(atoms[c]) for c in columns], points, truth[firsts]
        )
    make_consistent(network, circuit, literals)
    sensors = {atoms[column][0] for column in measured}
    treatment = Treatment(circuit, literals)
    picks_mode = len(network.modes) > 1 and not problem.dynamics.switching
    rules = _rule_texts(network, treatment, picks_mode, {name: name for name in network.max_levels})
    return FeedbackLaw(
        rules,
        tuple(node for node in network.nodes if node in sensors),
        cover,
        network,
        treatment,
        picks_mode,
    )


def _rule_texts(
    network: Network,
    treatment: Treatment,
    picks_mode: bool,
    labels: Mapping[str, str],
) -> dict[str, str]:
    def spell(atom: Atom, positive: bool) -> str:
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
