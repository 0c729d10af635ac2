"""The exact method under chance: list every reachable state, then solve the process."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...engine.arrays import Flags, Floats, Keys, Longs
from ...engine.budget import Budget
from ...engine.mdp.chain import STOP
from ...engine.mdp.optimum import safe_choices, solve_average
from ...engine.mdp.outcome import gains_of, limiting_distribution
from ...errors import InfeasibleError, joined
from ...logic.circuit import Atom
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ..bits.merging import plain_encoding
from ..bits.system import BitSystem
from ..feedback import Feedback
from ..listing.callables import function_cost
from ..listing.machines import control_bits
from ..listing.process_listing import ProcessListing, list_process
from .phenotype import phenotype_of
from .solution import ChanceSolution, Listed
from .starts import counts_by_cost, origin_of, proved_bounds, tidy
from .ties import simplest_policy, visited_states


def list_problem(
    problem: ControlProblem,
    system: BitSystem,
    budget: Budget,
    max_states: float = math.inf,
    columns: Sequence[Choice] | None = None,
    seeds: Keys | None = None,
) -> ProcessListing:
    step_cost = partial(function_cost, problem) if problem.has_functions else None
    return list_process(problem, system, budget, max_states, columns, step_cost, seeds)


def solve_process_listing(
    problem: ControlProblem,
    listed: ProcessListing,
    budget: Budget,
    tell_bound: Callable[[float], None] | None = None,
) -> ChanceSolution:
    """`tell_bound` is given the proved lower bound, as soon as it is known."""
    context = listed.context(budget)
    allowed, is_feasible = safe_choices(context)
    _require_feasible(problem, listed, is_feasible)

    def tell(lower: Floats) -> None:
        if tell_bound:
            tell_bound(proved_bounds(listed, is_feasible, lower, lower)[0])

    ties = partial(simplest_policy, listed, context)
    solved = solve_average(context, allowed, listed.rounding, ties, tell)
    del allowed

    budget.status.stage = "finding the long run"
    origin = origin_of(listed, is_feasible, solved.gains, solved.biases)
    lower, upper = proved_bounds(listed, is_feasible, solved.lower, solved.upper)
    cost = float(tidy(np.clip(origin.mean(solved.gains), lower, upper)))
    actions = np.where(
        is_feasible, listed.mdp.choice_sets.actions[context.chosen(solved.policy)], np.int32(-1)
    )
    atoms = problem.actions.atoms()
    controls = dict(zip(atoms, control_bits(atoms, listed.choices), strict=True))

    def control_at(states: Longs) -> dict[Atom, Flags]:
        return {atom: by_action[actions[states]] for atom, by_action in controls.items()}

    run = limiting_distribution(context, solved.policy, origin.over(context.states))
    ranks = np.arange(context.states, dtype=np.int32)
    start_costs = counts_by_cost(listed, is_feasible, solved.gains)
    encoding, gains = plain_encoding(listed.system), tidy(solved.gains)
    return ChanceSolution(
        start=origin.state,
        average_cost=cost,
        lower_bound=min(lower, cost),
        upper_bound=max(upper, cost),
        start_costs=start_costs,
        infeasible_states=problem.initial_count - sum(start_costs.values()),
        listed=Listed(
            Feedback(
                encoding, listed.system.held, listed.table, listed.choices, actions, ranks, gains
            ),
            visited_states(listed, context, solved.policy),
            float(tidy(origin.mean(solved.biases))),
            phenotype_of(problem, listed, run, solved.gains, control_at),
        ),
        has_least_bias=solved.has_least_bias,
    )


def _require_feasible(problem: ControlProblem, listed: ProcessListing, is_feasible: Flags) -> None:
    serves, chances = is_feasible[: listed.starts.count], listed.start_chances
    if serves.all() or (serves.any() and chances is None):
        return
    names = problem.constraint_names
    fault = (
        f"no controller surely meets the constraints: chance can always break {' or '.join(names)}"
    )
    if chances is not None and serves.any():
        on = joined(
            (node for node, level in listed.starts.state(int(np.argmin(serves))).items() if level),
            12,
        )
        fault += (
            f" from starts of probability {chances[~serves].sum():.3g}, such as the one with "
            f'{on or "no node"} on. A set of starts, such as initial="all", counts those apart'
        )
    raise InfeasibleError(f"{fault}.")


def held_cost(
    problem: ControlProblem,
    system: BitSystem,
    columns: Sequence[Choice] | None,
    feasible_starts: int,
    max_states: float,
    budget: Budget,
) -> float | None:
    """The average cost of one action held for ever, from the worst start or on average.

    None if it may break a constraint from any of the `feasible_starts` that feedback can serve.
    """
    listed = list_problem(problem, system, budget, max_states, columns)
    context = listed.context(budget)
    _, is_feasible = safe_choices(context)
    if (
        listed.starts.totals(is_feasible[: listed.starts.count].astype(np.int64), 2)[1]
        < feasible_starts
    ):
        return None
    gains = gains_of(context, np.where(is_feasible, 0, STOP).astype(np.int32))
    return float(tidy(origin_of(listed, is_feasible, gains, gains).mean(gains)))
