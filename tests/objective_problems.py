"""Joins the brute force's cases to the package's problems and controllers."""

from contextlib import suppress

from hypothesis import assume
from objective_oracle import names_in

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.problem import problem_record


def stated(case, **changes):
    try:
        problem = case.problem(**changes)
    except sbcn.ProblemError as error:
        assume("the initial state is forbidden" not in str(error))
        raise
    # In "x | (u ^ u)" the brute force sees an input, and the product only the state.
    plain = case.dynamics.case
    on_state = sum(names_in(formula) <= plain.tops.keys() for formula in plain.constraints)
    assume(on_state == sum(item.on_state_alone for item in problem_record(problem).expressions))
    return problem


def actions_of(case, controller):
    def action_at(state, step):
        with suppress(sbcn.SBCNError):
            action = controller(case.levels(state), step=step)
            return action.inputs, action.mode

    return action_at
