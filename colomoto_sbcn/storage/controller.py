"""Saved controllers. docs/formats.md describes the layout."""

import base64
import json
import zlib
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..control.result import Result
from ..control.wording import SYNCHRONOUS, headline
from ..engine.arrays import unpack, words_for
from ..engine.budget import Budget
from ..engine.listing.table import table_of
from ..errors import LimitError, ProblemError, SBCNError
from ..model.actions import Choice
from ..model.problem import ControlProblem
from ..model.weights import read_weight
from ..readers.files import PathLike, decode, read_bytes
from ..solver.bits.merging import Encoding
from ..solver.graph.run import Run, follow, replay
from ..solver.graph.solution import Feedback, Solution
from .problem import circuit_from_data, circuit_to_data, problem_from_data, problem_to_data

FORMAT = "colomoto-sbcn controller"
VERSION = 1
MAX_CONTROLLER_BYTES = 2 * 2**30


def to_json(result: Result) -> str:
    solution, network = result.solution, result.problem.network
    feedback, run, encoding = solution.feedback, solution.run, solution.feedback.encoding
    rows = int(feedback.table.size[0])
    data = {
        "format": FORMAT,
        "version": VERSION,
        "note": SYNCHRONOUS,
        **headline(result),
        "stopped_by": solution.stopped_by,
        "problem": problem_to_data(result.problem),
        "feedback": {
            "reads": encoding.state,
            "held": [[*atom, value] for atom, value in feedback.held.items()],
            "key": circuit_to_data(encoding.circuit, [encoding.safe, *encoding.key]),
            "delay": encoding.delay,
            "choices": feedback.choices,
            "gains": [str(gain) for gain in feedback.gains],
            "rows": rows,
            "keys": _packed(feedback.table.keys[:rows], "<i8"),
            "actions": _packed(feedback.actions, "<i4"),
            "ranks": _packed(feedback.ranks, "<i4"),
        },
        "run": {
            "start": network.levels_of(unpack(run.states[:1], len(network.bits))[0].tolist()),
            "choices": run.choices,
            "steps": len(run.actions),
            "actions": _packed(run.actions, "<i4"),
            "cycle_start": run.cycle_start,
        },
    }
    if result.problem.has_functions:
        data["run"]["costs"] = [str(Fraction(cost) / run.scale) for cost in run.costs.tolist()]
    text = (
        "{\n"
        + ",\n".join(f' "{key}": {json.dumps(value)}' for key, value in data.items())
        + "\n}\n"
    )
    if len(text) > MAX_CONTROLLER_BYTES:
        raise LimitError("the controller is above the limit of 2 GiB for .json: save it as .bnet")
    return text


def read_controller(path: PathLike) -> Result:
    text = decode(read_bytes(path, ProblemError, MAX_CONTROLLER_BYTES), str(path), ProblemError)
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as fault:
        raise ProblemError(
            f"{path}: not valid JSON ({fault}). Only .json restores a controller."
        ) from None
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise ProblemError(f"{path}: not a controller saved by save() or --output")
    if data.get("version") != VERSION:
        raise ProblemError(
            f"{path}: format version {data.get('version')!r} is not known to this release, which "
            f"reads version {VERSION}. Upgrade colomoto-sbcn."
        )
    try:
        return _restore(data, str(path))
    except LimitError as fault:
        raise LimitError(f"{path}: {fault}") from None
    except (
        SBCNError,
        LookupError,
        TypeError,
        ValueError,
        ArithmeticError,
        AttributeError,
        zlib.error,
    ) as fault:
        cause = str(fault).removeprefix("internal check failed: ").partition(". This is a bug")[0]
        cause = f"{cause} is missing" if isinstance(fault, KeyError) else cause
        raise ProblemError(f"{path}: the saved controller is damaged: {cause}") from None


def _restore(data: dict[str, Any], source: str) -> Result:
    problem, budget = problem_from_data(data["problem"], source), Budget()
    feedback = _restore_feedback(data["feedback"], problem, budget)
    run = _restore_run(data["run"], problem, feedback, budget)
    classes = [(read_weight(c, "average_costs"), int(n)) for c, n in data["average_costs"].items()]
    solution = Solution(
        method=str(data["method"]),
        feedback=feedback,
        run=run,
        lower_bound=read_weight(data["lower_bound"], "lower_bound"),
        complete=data["transient_optimal"] is True,
        average_costs=dict(sorted(classes)),
        infeasible_states=int(data["infeasible_states"]),
        stopped_by=data["stopped_by"],
    )
    result = Result(problem, solution)
    if result.gap < 0 or any(data[key] != value for key, value in headline(result).items()):
        raise ValueError("its run does not cost what the file says")
    rows = feedback.find(problem.network.bits, run.states[:-1])
    pairs = np.unique(np.column_stack([feedback.actions[rows], run.actions]), axis=0)
    if (rows < 0).any() or any(feedback.choices[a] != run.choices[b] for a, b in pairs):
        raise ValueError("its table does not give its run")
    return result


def _restore_feedback(data: dict[str, Any], problem: ControlProblem, budget: Budget) -> Feedback:
    reads = tuple((name, level) for name, level in data["reads"])
    held = {(name, level): bool(value) for name, level, value in data["held"]}
    if not {*reads, *held} <= set(problem.network.bits):
        raise ValueError("it reads an unknown node")
    circuit, (safe, *key) = circuit_from_data(data["key"], set(reads))
    rows, words = data["rows"], words_for(len(key))
    budget.reserve(rows * (16 * words + 24), f"a table of {rows:,} states")
    table = table_of(_unpacked(data["keys"], "<i8", rows * words).reshape(rows, words))
    actions, ranks = _unpacked(data["actions"], "<i4", rows), _unpacked(data["ranks"], "<i4", rows)
    choices = _restore_choices(data["choices"], problem)
    gains = [read_weight(gain, "gains") for gain in data["gains"]]
    if (
        table.size[0] != rows
        or actions.max() >= len(choices)
        or ranks[actions >= 0].max() >= len(gains)
    ):
        raise ValueError("its table is inconsistent")
    encoding = Encoding(circuit, reads, tuple(key), safe, int(data["delay"]))
    return Feedback(encoding, held, table, choices, actions, ranks, gains)


def _restore_choices(data: list[Any], problem: ControlProblem) -> list[Choice]:
    for active, mode in data:
        problem.network.read_choice(dict(active), mode)
    return [Choice(tuple((name, level) for name, level in active), mode) for active, mode in data]


def _restore_run(
    data: dict[str, Any], problem: ControlProblem, feedback: Feedback, budget: Budget
) -> Run:
    start, steps = problem.network.states.state(data["start"]), data["steps"]
    budget.reserve(steps * (len(problem.network.bits) + 24), f"a run of {steps:,} steps")
    choices, actions = (
        _restore_choices(data["choices"], problem),
        _unpacked(data["actions"], "<i4", steps),
    )
    if not 0 <= data["cycle_start"] < steps or actions.min() < 0 or actions.max() >= len(choices):
        raise ValueError("its run is inconsistent")
    if not problem.has_functions:
        relevant = {*feedback.encoding.state, *feedback.held}
        return replay(problem, start, choices, actions, data["cycle_start"], relevant, budget)
    machine, states, _ = follow(problem, start, choices, actions, budget)
    costs = np.array([read_weight(cost, "costs") for cost in data["costs"]], object).reshape(steps)
    return Run(machine, choices, actions, states, costs, 1, data["cycle_start"])


def _packed(array: NDArray[Any], dtype: str) -> str:
    return base64.b64encode(zlib.compress(array.astype(dtype).tobytes(), 1)).decode()


def _unpacked(text: str, dtype: str, count: int) -> NDArray[Any]:
    size = count * np.dtype(dtype).itemsize
    stream = zlib.decompressobj()
    data = stream.decompress(base64.b64decode(text), max(size, 0) + 1)
    if len(data) != size or not stream.eof:
        raise ValueError("an array has the wrong length")
    return np.frombuffer(data, dtype).astype(dtype[1:])
