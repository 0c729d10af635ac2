"""Refuse a problem whose file sets nodes by the clock, and show how to state it with inputs.

A model here does not depend on the time, but a treatment may. So what MaBoSS writes as
``A.schedule = 1: 1, 3: 0`` is the input A under a `Schedule`.
"""

import json
from collections.abc import Iterator, Mapping
from fractions import Fraction
from itertools import pairwise

from ..advice import either
from ..errors import ModelError, joined
from .network import Network
from .numbers import plain_number
from .objective import Objective
from .rules import NodeSchedule

Chances = Mapping[Fraction, Fraction]


def check_scheduled_nodes(network: Network, objective: Objective) -> None:
    """Raise `ModelError` unless every node that a file sets by the clock is an input or fixed."""
    for model in network.models.values():
        schedules = {n: own for n, own in model.schedules.items() if n not in network.setup.fixed}
        missing = [node for node in schedules if node not in network.inputs]
        if missing:
            inputs = json.dumps([*network.setup.inputs, *missing])
            raise ModelError(
                f"{schedules[missing[0]].place}: {missing[0]}.schedule sets a node by the clock, "
                f"which here only a treatment does. Load the model with inputs={inputs}, "
                + " ".join(_advice(schedules, objective))
            )


def _advice(schedules: Mapping[str, NodeSchedule], objective: Objective) -> Iterator[str]:
    """Yield the treatment to evaluate, and then each way in which it differs from the file."""
    chances = {node: own.chances for node, own in schedules.items() if own.chances is not None}
    if len(chances) < len(schedules):
        yield (
            "and evaluate a schedule or a law of your own. None can be worked out from the file, "
            f"as the values of {joined(n for n in schedules if n not in chances)} read the state."
        )
        return
    last_time = max(max(own) for own in chances.values())
    end = Fraction(objective.horizon or last_time + 1)
    phases = ", ".join(_phases(chances, end))
    yield either(
        python=f"and pass Schedule([{phases}]) to evaluate.",
        command=f"and evaluate a --schedule whose phases have these lengths and doses: {phases}.",
    )
    lasting = [node for node, own in chances.items() if _is_on_after(own, end)]
    if lasting and (objective.washout or not objective.horizon):
        yield (
            f"After that every input is 0, whereas the file leaves {joined(lasting)} on. To follow "
            "it further, give a horizon that covers all the time, and no washout."
        )
    for node, own in schedules.items():
        drawn = [time for time, chance in chances[node].items() if time < end and 0 < chance < 1]
        if own.can_flip:
            yield f"An input is held, whereas in MaBoSS {node} follows its rates between the times."
        if len(drawn) > 1:
            yield f"Partial doses reach the same cells, whereas MaBoSS draws {node} anew each time."
        if own.has_joint_start and 0 in drawn:
            yield f"As an input, {node} starts independently of the rest of its istate group."


def _is_on_after(chances: Chances, end: Fraction) -> bool:
    """Tell whether a node can be on at some time from `end` on."""
    in_force = max(time for time in chances if time <= end)
    return any(chance for time, chance in chances.items() if time >= in_force)


def _phases(chances: Mapping[str, Chances], end: Fraction) -> Iterator[str]:
    """Yield the phases up to the time `end`, each as users write it."""
    times = sorted({time for own in chances.values() for time in own if time < end})
    doses: dict[str, Fraction] = {}
    for start, stop in pairwise([*times, end]):
        doses |= {node: own[start] for node, own in chances.items() if start in own}
        given = {node: plain_number(dose) for node, dose in doses.items() if dose}
        yield f"({plain_number(stop - start)}, {json.dumps(given)})"
