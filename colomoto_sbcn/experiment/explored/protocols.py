"""Explore the states that some protocols reach, and pick the way in which they are followed."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ...engine.budget import Budget
from ...errors import LimitError
from ...logic.circuit import FALSE, Atom, Evaluator, as_rows, truth_table_columns
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ...policy.policy import RulePolicy
from ..residues import with_residues
from ..treatment import Protocol
from .cells import ExploredCells
from .costs import ExploredProtocol, GrowingForEver, choice_of
from .living import explore_member

_MOST_BITS_TRIED = 16
_OPERATIONS_A_STATE = 10_000
"""The work that following a stage may take, for each state that may be explored."""


def explore_protocols(
    problem: ControlProblem,
    protocols: Sequence[Protocol],
    budget: Budget,
    max_states: float,
    *,
    watched: Collection[Atom] = (),
    obeys: bool = False,
) -> list[ExploredProtocol]:
    """Explore at once the states that some protocols reach. `max_states` limits the work too."""
    protocols = [with_residues(problem, protocol) for protocol in protocols]
    dosings = dict.fromkeys(dosing for protocol in protocols for dosing in protocol.dosings)
    laws = [protocol.law for protocol in protocols if protocol.law]
    if laws and problem.updates:
        raise LimitError("under a feedback law, the cells of a UPMaBoSS model must be simulated")
    member = explore_member(
        problem,
        list(dosings),
        budget,
        max_states,
        watched=[*watched, *(bit for law in laws for bit in law.reads)],
        choices=[choice for law in laws for choice in _actions_of(problem, law)],
        obeys=obeys,
    )
    member.chains.most_operations = _OPERATIONS_A_STATE * max_states
    budget.status.stage = "following the cells"
    kind = GrowingForEver if problem.is_growth_rate else ExploredProtocol
    if problem.updates:
        from .dishes import UpdatedProtocol

        kind = UpdatedProtocol
    return [kind(member, protocol) for protocol in protocols]


def cells_of(explored: ExploredProtocol, nodes: Collection[str] | None = None) -> ExploredCells:
    """Return the cells of a protocol at time 0, of the kind that its problem needs."""
    if explored.problem.updates:
        from .dishes import UpdatedCells

        return UpdatedCells(explored, nodes)  # type: ignore[arg-type]
    return ExploredCells(explored, nodes)


def _actions_of(problem: ControlProblem, law: RulePolicy) -> list[Choice]:
    """Return the actions that a law may take: all on its inputs, if it reads too many bits."""
    reads = law.reads
    if len(reads) > _MOST_BITS_TRIED:
        used = {name for (name, level), literal in law.controls.items() if literal != FALSE}
        actions = problem.unconstrained().actions.using(used)
        if problem.dynamics.switching:
            actions = replace(actions, modes=actions.modes[:1])
        return actions.choices()
    columns = dict(zip(reads, truth_table_columns(len(reads)), strict=True))
    values = Evaluator(law.circuit, list(law.controls.values()))(
        columns.__getitem__, 2 ** len(reads)
    )
    rows = np.unique(as_rows(values, 2 ** len(reads)).T, axis=0)
    return list(dict.fromkeys(choice_of(problem, law, row) for row in rows))
