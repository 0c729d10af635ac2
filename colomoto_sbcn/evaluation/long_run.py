"""Find the long run of the cells under a treatment: the activity of each node, and the fates."""

from collections.abc import Callable, Collection
from dataclasses import replace

from ..engine.budget import Budget
from ..errors import ProblemError
from ..experiment.treatment import Treatment, constant_dosing
from ..explicit.model import Detail, Request
from ..explicit.solution import Estimate, Fate, Phenotype
from ..logic.circuit import Atom
from ..model.problem import ControlProblem
from ..model.schedule import Timetable, held_for_ever
from .choosing import MOST_STATES_OF_ALL_NODES, explore_or_simulate
from .evaluator import closed_loop_law, evaluate_policy, explore_treatments

UNKNOWN = Phenotype({}, {}, (), {})


def long_run_of(
    problem: ControlProblem,
    treatment: Treatment,
    watched: Collection[Atom],
    budget: Budget,
    simulate: Callable[[], Estimate],
    *,
    most_states: float,
    share: float,
) -> Phenotype:
    """Return the long run with the `watched` bits, whatever the constraints."""
    free = problem.unconstrained()

    def explore(part: Budget, max_states: float) -> Phenotype:
        law = closed_loop_law(free, treatment)
        if law is None:
            from ..experiment.explored.cells import ExploredCells

            [explored] = explore_treatments(free, [treatment], part, max_states, watched=watched)
            return ExploredCells(explored).long_run()
        request = Request(max_states, Detail.LONG_RUN, may_merge=False)
        solution = evaluate_policy(free, law, part, request, watched=watched)
        return (solution and solution.phenotype) or UNKNOWN

    def simulated() -> Phenotype:
        return combined(None, simulate())

    return explore_or_simulate(
        [free], budget, explore, simulated, most_states=most_states, share=share
    )


def activity_of(
    problem: ControlProblem, treatment: Treatment, known: Phenotype, seed: int, budget: Budget
) -> Phenotype:
    """Add to what is `known` the long run of the nodes that the cost does not depend on."""
    from ..experiment.sampled.simulation import Effort, Simulation

    if problem.updates:
        raise ProblemError(
            "a UPMaBoSS model is followed up to its horizon, so it has no long run. See final, or "
            "to_dataframe()."
        )
    if isinstance(treatment, Timetable) and problem.objective.horizon:
        dosing = constant_dosing(problem, treatment)
        if dosing is None:
            raise ProblemError(
                "a schedule ends at its horizon, so it has no long run. See final, or "
                "to_dataframe()."
            )
        treatment = held_for_ever(dosing)
    elif not isinstance(treatment, Timetable) and treatment.changes:
        raise ProblemError(
            "a time-dependent law ends at its horizon, so it has no long run. See plot() or "
            "to_dataframe()."
        )
    if problem.objective.is_total or not problem.is_game:  # an adversary needs the cost
        problem = replace(problem.in_the_long_run(), cost={}, terms=())
    simulation = Simulation(problem.unconstrained(), treatment, seed)
    whole = long_run_of(
        problem,
        treatment,
        problem.network.bits,
        budget,
        lambda: simulation.estimate(budget, Effort()),
        most_states=MOST_STATES_OF_ALL_NODES,
        share=1 / 2,
    )
    return overridden(whole, known)


def fates_in(problem: ControlProblem, phenotype: Phenotype) -> tuple[Fate, ...]:
    """Return copies of the outcomes of the long run, the likeliest first."""
    if problem.objective.is_total:
        raise ProblemError(
            f"fates are of the long run, which {problem.objective.kind} leaves out. See final, "
            "final_state, plot() or to_dataframe()."
        )
    if problem.grows:
        raise ProblemError(
            "fates are not told apart among cells that divide and die. See activity."
        )
    if not phenotype.fates:
        raise ProblemError("fates are not told apart under a treatment that cycles. See activity.")
    return tuple(replace(fate, activity=dict(fate.activity)) for fate in phenotype.fates)


def combined(exact: Phenotype | None, runs: Estimate | None) -> Phenotype:
    """Combine what is exact with what is simulated. Either may be missing."""
    exact = exact or UNKNOWN
    if runs is None or runs.phenotype is None:
        return exact
    is_settled = runs.is_settled and runs.phenotype.is_settled
    return overridden(runs.phenotype._replace(is_settled=is_settled), exact)


def overridden(phenotype: Phenotype, exact: Phenotype) -> Phenotype:
    """Return a phenotype with the figures of a better one, as far as that has them."""
    errors = {name: error for name, error in phenotype.errors.items() if name not in exact.activity}
    return phenotype._replace(
        activity=phenotype.activity | exact.activity,
        errors=errors | exact.errors,
        is_settled=phenotype.is_settled and exact.is_settled,
        error_bound=max(phenotype.error_bound, exact.error_bound),
    )
