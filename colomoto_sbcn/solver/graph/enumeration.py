"""The exact methods: list every reachable state, then solve the graph."""

from fractions import Fraction

import numpy as np

from ...engine.budget import Budget
from ...engine.graph.karp import minimum_mean_cycle
from ...engine.graph.optimum import Optimum, solve_graph
from ...engine.graph.policy import DEAD, lasso
from ...engine.graph.pruning import IN_SAFE_REGION
from ...errors import failed_check
from ...model.problem import ControlProblem
from ..bits.system import BitSystem
from ..feedback import Feedback
from ..listing.state_listing import StateListing, list_compactly, list_states
from .infeasibility import explain
from .run import Run, replay
from .solution import Solution


def howard(problem: ControlProblem, system: BitSystem, budget: Budget) -> Solution:
    return solve_listing(problem, list_compactly(problem, system, budget), budget)


def karp(problem: ControlProblem, system: BitSystem, budget: Budget) -> Solution:
    """Algorithm 2 gives the best cycle. Policy iteration adds the best way in from each state."""
    listed = list_states(problem, system, budget)
    sources = np.arange(listed.starts.count)
    found = minimum_mean_cycle(listed.states.graph, sources, budget) if len(sources) else None
    solution = solve_listing(problem, listed, budget, "karp", found[1] if found else [])
    if found is None or found[0] / listed.scale != min(solution.start_costs):
        raise failed_check("Karp's cycle is not the best one")
    return solution


def solve_listing(
    problem: ControlProblem,
    listed: StateListing,
    budget: Budget,
    method: str = "howard",
    first_edges: list[int] | None = None,
) -> Solution:
    optimum = solve_graph(listed.states.graph, listed.label_doses, budget, first_edges or ())
    if not (optimum.lifetime[: listed.starts.count] == IN_SAFE_REGION).any():
        raise explain(problem, listed, optimum.lifetime, budget)
    feedback = _feedback(listed, optimum)
    start = _worst_start(listed, optimum)
    budget.status.stage = "replaying the run"
    run = _replay_from(problem, listed, optimum, feedback, start, budget)
    gain = feedback.gains[feedback.ranks[start]]
    if (run.average_cost, run.transient_cost) != (gain, optimum.biases.of(start) / listed.scale):
        raise failed_check("the controller's run does not cost what the solver found")
    classes = np.minimum(feedback.ranks[: listed.starts.count], len(feedback.gains))
    totals = listed.starts.totals(classes, len(feedback.gains) + 1)
    start_costs = {gain: n for gain, n in zip(feedback.gains, totals, strict=False) if n}
    infeasible = problem.initial_count - sum(start_costs.values())
    return Solution(method, feedback, run, gain, True, start_costs, infeasible)


def _feedback(listed: StateListing, optimum: Optimum) -> Feedback:
    values = optimum.values
    actions = listed.states.label_actions[optimum.policy.label]
    actions[values.rank == DEAD] = -1
    pairs = zip(values.numerators.tolist(), values.denominators.tolist(), strict=True)
    gains = [Fraction(numerator, denominator * listed.scale) for numerator, denominator in pairs]
    held = listed.system.held
    return Feedback(
        listed.encoding, held, listed.states.table, listed.choices, actions, values.rank, gains
    )


def _worst_start(listed: StateListing, optimum: Optimum) -> int:
    """The feasible initial state with the highest average cost, then the highest transient cost."""
    ranks = optimum.values.rank[: listed.starts.count]
    worst = np.flatnonzero(ranks == ranks[ranks != DEAD].max())
    return int(worst[np.argmax(optimum.values.potential[worst])])


def _replay_from(
    problem: ControlProblem,
    listed: StateListing,
    optimum: Optimum,
    feedback: Feedback,
    start: int,
    budget: Budget,
) -> Run:
    path, cycle_start = lasso(optimum.policy, start, listed.encoding.delay)
    relevant = {*listed.system.state, *listed.system.held}
    state, actions = listed.starts.state(start), feedback.actions[path]
    run = replay(problem, state, listed.choices, actions, cycle_start, relevant, budget)
    if not np.array_equal(feedback.find(problem.network.bits, run.states[:-1]), path):
        raise failed_check("the controller does not follow its own run")
    return run
