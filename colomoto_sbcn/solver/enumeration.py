"""The exact methods: list every reachable state, then solve the graph."""

from fractions import Fraction

import numpy as np

from ..engine.budget import Budget
from ..engine.graph.karp import minimum_mean_cycle
from ..engine.graph.optimum import Optimum, solve_graph
from ..engine.graph.policy import DEAD, lasso
from ..engine.graph.predecessors import ENDLESS
from ..errors import failed_check
from ..problem import Problem
from .infeasibility import explain
from .run import Run, replay
from .solution import Feedback, Solution
from .space import Space, list_compactly, list_states
from .system import System


def howard(problem: Problem, system: System, budget: Budget) -> Solution:
    return solve_space(problem, list_compactly(problem, system, budget), budget)


def karp(problem: Problem, system: System, budget: Budget) -> Solution:
    """Algorithm 2 gives the best cycle. Policy iteration adds the best way in from each state."""
    space = list_states(problem, system, budget)
    sources = np.arange(space.starts.count)
    found = minimum_mean_cycle(space.states.graph, sources, budget) if len(sources) else None
    solution = solve_space(problem, space, budget, "karp", found[1] if found else [])
    if found is None or found[0] / space.scale != min(solution.average_costs):
        raise failed_check("Karp's cycle is not the best one")
    return solution


def solve_space(
    problem: Problem,
    space: Space,
    budget: Budget,
    method: str = "howard",
    first_edges: list[int] | None = None,
) -> Solution:
    optimum = solve_graph(space.states.graph, space.label_doses, budget, first_edges or ())
    if not (optimum.lifetime[: space.starts.count] == ENDLESS).any():
        raise explain(problem, space, optimum.lifetime, budget)
    feedback = _feedback(space, optimum)
    start = _worst_start(space, optimum)
    budget.status.stage = "replaying the run"
    run = _replay_from(problem, space, optimum, feedback, start, budget)
    gain = feedback.gains[feedback.ranks[start]]
    if (run.average_cost, run.transient_cost) != (gain, optimum.biases.of(start) / space.scale):
        raise failed_check("the controller's run does not cost what the solver found")
    classes = np.minimum(feedback.ranks[: space.starts.count], len(feedback.gains))
    totals = space.starts.totals(classes, len(feedback.gains) + 1)
    average_costs = {gain: n for gain, n in zip(feedback.gains, totals, strict=False) if n}
    infeasible = problem._initial_count - sum(average_costs.values())
    return Solution(method, feedback, run, gain, True, average_costs, infeasible)


def _feedback(space: Space, optimum: Optimum) -> Feedback:
    values = optimum.values
    actions = space.states.label_actions[optimum.policy.label]
    actions[values.rank == DEAD] = -1
    pairs = zip(values.numerators.tolist(), values.denominators.tolist(), strict=True)
    gains = [Fraction(numerator, denominator * space.scale) for numerator, denominator in pairs]
    held = space.system.held
    return Feedback(
        space.encoding, held, space.states.table, space.choices, actions, values.rank, gains
    )


def _worst_start(space: Space, optimum: Optimum) -> int:
    """The feasible initial state with the highest average cost, then the highest transient cost."""
    ranks = optimum.values.rank[: space.starts.count]
    worst = np.flatnonzero(ranks == ranks[ranks != DEAD].max())
    return int(worst[np.argmax(optimum.values.potential[worst])])


def _replay_from(
    problem: Problem, space: Space, optimum: Optimum, feedback: Feedback, start: int, budget: Budget
) -> Run:
    path, cycle_start = lasso(optimum.policy, start, space.encoding.delay)
    relevant = {*space.system.state, *space.system.held}
    state, actions = space.starts.state(start), feedback.actions[path]
    run = replay(problem, state, space.choices, actions, cycle_start, relevant, budget)
    if not np.array_equal(feedback.find(problem.network._bits, run.states[:-1]), path):
        raise failed_check("the controller does not follow its own run")
    return run
