"""What the nodes of the cost do in the long run when nothing is done."""

from contextlib import suppress
from dataclasses import replace

from ..engine.arrays import unpack
from ..engine.budget import Budget
from ..errors import LimitError
from ..logic.circuit import mode_atom
from ..model.actions import Choice
from ..model.problem import ControlProblem
from ..solver.bits.reduction import agreed_bits, reduce
from ..solver.bits.system import substitute, system_of
from ..solver.listing.state_listing import list_states
from ..solver.treatment import Treatment, held_treatment
from .activity import Activity

_MOST_STEPS = 1 << 20
_MOST_STATES_UNDER_CHANCE = 50_000
_SECONDS = 5
_SHARE_OF_AN_ESTIMATE = 1 / 8


def untreated_activity(problem: ControlProblem) -> Activity | None:
    """From one start or a distribution, whatever the constraints. None if it takes too long."""
    free = problem.unconstrained()
    with suppress(LimitError):
        if problem.is_game:
            from .exact_evaluation import worst_activity

            return worst_activity(free, _nothing(problem), problem.cost_nodes(), Budget(_SECONDS))
        return _under_chance(free) if problem.is_stochastic else _on_the_cycle(free)
    return None


def _nothing(problem: ControlProblem) -> Treatment:
    return held_treatment(problem.network, Choice((), problem.network.modes[0]))


def _on_the_cycle(problem: ControlProblem) -> Activity:
    nodes, system = problem.cost_nodes(), system_of(problem)
    first, *others = system.actions.modes
    actions = replace(system.actions, modes=(first,))
    system = substitute(system, dict.fromkeys(map(mode_atom, others), False))
    watched = [bit for bit in system.state if bit[0] in nodes]
    system = reduce(replace(system, actions=actions), agreed_bits(problem), (), watched)
    states = list_states(problem, system, Budget(_SECONDS), _MOST_STEPS).states
    # With one action, the states are listed in the order of the run.
    cycle = states.table.keys[states.graph.targets[-1] : len(states.graph.targets)]
    shares = dict(zip(system.state, unpack(cycle, len(system.state)).mean(axis=0), strict=True))
    means = dict.fromkeys(nodes, 0.0)
    for bit in watched:
        means[bit[0]] += float(system.held[bit] if bit in system.held else shares[bit])
    return Activity(means, dict.fromkeys(nodes, 0.0))


def _under_chance(problem: ControlProblem) -> Activity | None:
    from ..solver.laws.estimate import estimate
    from .exact_evaluation import exact_cost

    nodes, nothing = problem.cost_nodes(), _nothing(problem)
    with suppress(LimitError):
        exact = exact_cost(problem, nothing, Budget(_SECONDS), _MOST_STATES_UNDER_CHANCE)
        return Activity({n: exact.phenotype.activity[n] for n in nodes}, dict.fromkeys(nodes, 0.0))
    sample = estimate(problem, nothing, 0, Budget(), _SHARE_OF_AN_ESTIMATE)
    means, errors = sample.phenotype.activity, sample.activity_error
    return Activity({n: means[n] for n in nodes}, {n: errors[n] for n in nodes}, sample.is_settled)
