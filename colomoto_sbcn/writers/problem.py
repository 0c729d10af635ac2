"""Write a problem or a cohort as one problem file, which needs no other file.

A model of plain rules is written as those. Any other is stored whole at the end of the file.
"""

import re
import warnings
import zlib
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

from ..errors import LimitError, ProblemError, SBCNError, errors_at
from ..logic.circuit import Atom
from ..logic.parser import quote
from ..logic.printer import to_text
from ..model.cohort import Members
from ..model.distributions import Factor, as_written
from ..model.moves import stated_noise
from ..model.network import DEFAULT_MODE, Network
from ..model.numbers import plain_number
from ..model.problem import ControlProblem
from ..model.rules import Model
from ..readers.files import PathLike, read_bytes
from ..readers.problem_file import (
    CELL_KEYS,
    MAX_PROBLEM_BYTES,
    MEMBER_KEYS,
    STORED,
    read_problem_text,
)
from ..readers.rules import from_dict
from ..readers.sources import lists_modes
from ..storage.models import models_to_text
from .files import check_writable, is_stream, write_atomically
from .toml import Verbatim, comment_lines, section_lines, table_lines

_FIRST_LINE = "# A problem saved by colomoto-sbcn. It needs no other file, and you may edit it."
_ABOUT_THE_MEMBERS = (
    "The keys above are those of the first member. Where the members differ, they list their own.",
)
_ABOUT_A_STORED_MODEL = (
    "The model is more than plain rules, so it is stored whole below, with any rates of its own.",
    "Leave it as it is. To replace the rates of a node, give them in a table [rates].",
)
_MOST_CHARACTERS_OF_A_RULE = 20_000
_AMBIGUOUS_NODES = ("target", "base")
"""The nodes whose rules would look like a misplaced key, or like a changed mode."""
_TABLES = (
    "fixed", "rates", "switching", "disturbances", "terminal_cost", "pharmacology", "division",
    "death",
)  # fmt: skip
"""The keys for which an empty table says that there is nothing."""


def write_problem(
    members: Members,
    path: PathLike,
    comments: Iterable[str] = (),
    plan_keys: Mapping[str, Any] | None = None,
) -> None:
    """Write a problem or a cohort to `path`, with `comments` at its head and any ``[plan]``."""
    check_problem_path(path)
    with errors_at(path):
        text = problem_text(members, comments, plan_keys)
    write_atomically(path, text)


def check_problem_path(path: PathLike) -> None:
    """Refuse a path that is no ``.toml``, or that holds a problem which someone has typed in."""
    if is_stream(path):
        return
    if Path(path).suffix.lower() != ".toml":
        raise SBCNError(f"{path}: a problem is saved as .toml")
    check_writable(path)
    if not Path(path).is_file():
        return
    content = read_bytes(path, SBCNError).decode("ascii", "ignore").replace("\0", "")
    states_a_model = re.search(r"^[ \t\[\"']*(model|modes)\b", content, re.MULTILINE)
    first_line, _, rest = content.partition("\n")
    if states_a_model and first_line.rstrip() != _first_line(rest):
        what = "a problem file of your own, which"
        if first_line.startswith(_FIRST_LINE):
            what = "a saved problem that has been edited since, and those edits"
        raise SBCNError(f"{path} is {what} would be lost. Choose another name, or move that file.")


def _first_line(rest: str) -> str:
    """Return the line that tells a saved file, with a checksum that tells if it was edited."""
    checksum = zlib.crc32(rest.replace("\r", "").encode("ascii", "ignore"))
    return f"{_FIRST_LINE} ({checksum:08x})"


def problem_text(
    members: Members, comments: Iterable[str] = (), plan_keys: Mapping[str, Any] | None = None
) -> str:
    """Return the text of the file, or raise an error if no file can hold the problem."""
    if any(problem.has_functions for problem in members.problems):
        raise ProblemError("a problem file cannot hold a Python function: use expressions")
    keys = _keys_of(members.first)
    models = _model_keys(members.first.network)
    lines = [*comment_lines(comments), "", *table_lines(keys)]
    if plan_keys:
        lines += section_lines(plan_keys, ("plan",))
    lines += _model_lines(models, ())
    if members.is_cohort:
        lines += _cohort_lines(members, keys, models)
    text = "\n".join(lines) + "\n"
    text = f"{_first_line(text)}\n{text}"
    if len(text.encode()) > MAX_PROBLEM_BYTES:
        raise LimitError(
            f"the problem file would be above the limit of {MAX_PROBLEM_BYTES // 2**20} MiB",
            remedy="Save fewer members or a smaller model.",
        )
    with errors_at("the problem cannot be saved, as it would not be read back"):
        read_problem_text(text, Path())
    return text


def _cohort_lines(members: Members, shared: dict[str, Any], models: dict[str, Any]) -> list[str]:
    """Return the table ``[cohort]``, with each member's own keys."""
    weights = dict(zip(members.names, members.weights, strict=True))
    lines = ["", *comment_lines(_ABOUT_THE_MEMBERS)]
    if len({*weights.values()}) > 1:
        lines += section_lines(weights, ("cohort", "weights"))
    differences = []
    for number, problem in enumerate(members.problems):
        with members.errors_of(number):
            differences.append(_differences(problem, shared))
    # A table [spare] must not take these from the first member, and the reader tells them so.
    differing = {key for own in differences for key in own if key in CELL_KEYS}
    of_first = {key: value for key, value in shared.items() if key in differing}
    for name, problem, own in zip(members.names, members.problems, differences, strict=True):
        path, own = ("cohort", "members", name), of_first | own
        lines += section_lines({}, path) + table_lines(own, path)
        own_models = _model_keys(problem.network)
        if own_models != models:
            lines += _model_lines(own_models, path)
    return lines


def _differences(member: ControlProblem, shared: dict[str, Any]) -> dict[str, Any]:
    """Return the keys that turn the `shared` ones into those of a member."""
    own: dict[str, Any] = {key: {} for key in _TABLES if key in shared} | _keys_of(member)
    if "noise" in shared and not member.dynamics.noiseless:
        own.setdefault("noise", 0)
    if "constraints" in shared:
        own.setdefault("constraints", [])
    differing = [key for key in own | shared if own.get(key) != shared.get(key)]
    for key in differing:
        if key not in own or key not in MEMBER_KEYS:
            raise ProblemError(
                f"a file cannot say how its {key} differs from that of the first member. Give all "
                "members the same."
            )
    return {key: own[key] for key in differing}


def _keys_of(problem: ControlProblem) -> dict[str, Any]:
    """Return all keys but the model, without those that are at their defaults."""
    setup, dynamics = problem.network.setup, problem.dynamics
    objective, culture = problem.objective, problem.culture
    optional = {
        "inputs": setup.inputs,
        "inhibit": setup.inhibit,
        "activate": setup.activate,
        "drugs": setup.drugs,
        "fixed": setup.fixed,
        "constraints": problem.constraints,
        "target": objective.target,
        "horizon": _plain(objective.horizon),
        "interval": _plain(objective.interval),
        "washout": _plain(objective.washout),
        "preculture": _plain(culture.preculture),
        "time_unit": culture.time_unit,
        "discount": objective.discount,
        "worst_case": objective.worst_case,
        "terminal_cost": objective.terminal_cost,
        "pharmacology": {
            name: {key: _plain(value) for key, value in own.as_written().items()}
            for name, own in problem.pharmacology.items()
        },
        "switching": dynamics.switching,
        "disturbances": dynamics.disturbances,
        "rates": dynamics.rates,
    }
    others = {
        "updating": dynamics.updating,
        "max_active": problem.max_active,
        "sensors": problem.sensors,
        "division": culture.division,
        "death": culture.death,
        "noise": _noise_of(problem),
        "cost": problem.cost,
        "initial": _initial_of(problem),
    }
    keys: dict[str, Any] = {key: value for key, value in optional.items() if value}
    return keys | {key: value for key, value in others.items() if value is not None}


def _plain(value: object) -> object:
    """Return a time or a concentration as a number, since those cannot be written as "1/3"."""
    return plain_number(value) if isinstance(value, Fraction) else value


def _noise_of(problem: ControlProblem) -> object:
    """Return the noise, or None where the model's own is meant."""
    if problem.dynamics.noiseless and not problem.dynamics.node_noise:
        return None
    has_default = any("noise" in model.defaults for model in problem.network.models.values())
    return stated_noise(problem) or (0 if has_default else None)


def _initial_of(problem: ControlProblem) -> object:
    """Return the starts, without what the reader adds by itself."""
    starts, fixed = problem.whole_initial, problem.network.setup.fixed
    if problem.distribution:
        factors = [_without_copies(problem, factor) for factor in problem.distribution]
        [as_drawn] = problem.initial
        returns_to = {key: level for key, level in starts[0].items() if key not in as_drawn}
        starts = (as_written(tuple(factors)) | returns_to,)
    tables = []
    for start in starts:
        table = {}
        for key, value in start.items():
            if isinstance(key, tuple):
                table[_listed(key)] = {_listed(levels): p for levels, p in value.items()}
            elif key not in fixed or len(fixed) == len(start):
                table[key] = value
        tables.append(table)
    return tables if len(tables) > 1 else tables[0]


def _without_copies(problem: ControlProblem, factor: Factor) -> Factor:
    """Leave out each node that only keeps the start of a signal in the same factor."""
    signals = problem.network.memory.starts
    columns = dict(zip(factor.nodes, zip(*factor.chances, strict=True), strict=True))
    kept = {
        node: column
        for node, column in columns.items()
        if node not in signals or column != columns.get(signals[node])
    }
    rows = zip(*kept.values(), strict=True)
    return Factor(tuple(kept), dict(zip(rows, factor.chances.values(), strict=True)))


def _listed(items: Sequence[object]) -> str:
    """Return the nodes or the levels of a joint distribution as one key, with commas between."""
    fields = []
    for text in map(str, items):
        is_odd = text != text.strip() or re.search('[,"\r\n]', text)
        fields.append('"' + text.replace('"', '""') + '"' if is_odd else text)
    return ", ".join(fields)


def _model_keys(network: Network) -> dict[str, Any]:
    """Return the key ``model`` or ``modes``."""
    rules = {mode: _rules_of(model) for mode, model in network.models.items()}
    if network.setup.absent or not all(rules.values()):
        return {"model": {STORED: Verbatim(models_to_text(network))}}
    if network.modes == (DEFAULT_MODE,):
        return {"model": rules[DEFAULT_MODE]}
    return {"modes": rules}


def _model_lines(keys: dict[str, Any], path: tuple[str, ...]) -> list[str]:
    if "modes" in keys:
        return table_lines(keys["modes"], (*path, "modes"))
    lines = section_lines(keys["model"], (*path, "model"))
    if isinstance(keys["model"].get(STORED), Verbatim):
        lines[2:2] = comment_lines(_ABOUT_A_STORED_MODEL)
    return lines


def _rules_of(model: Model) -> dict[str, Any] | None:
    """Return a model as a table of rules, or None if that would not be read as the same model."""
    has_names = any(node != name for node, name in model.names.items())
    has_settings = model.defaults.get("forced") or model.defaults.get("noiseless")
    if model.rates or model.updates or model.past or model.clock or model.terms:
        return None
    if has_names or has_settings or not model.targets.keys().isdisjoint(_AMBIGUOUS_NODES):
        return None
    try:
        rules = {node: _rule_of(model, node) for node in model.targets}
        with warnings.catch_warnings(action="error"):
            read = from_dict(rules, model.source)
    except (SBCNError, UserWarning):
        return None
    has_same_nodes = list(read.max_levels.items()) == list(model.max_levels.items())
    if not has_same_nodes or lists_modes(rules) or not lists_modes({DEFAULT_MODE: rules}):
        return None
    return rules


def _rule_of(model: Model, node: str) -> object:
    """Return a node's rule: one expression, one for each level, or several with probabilities."""

    def spell(atom: Atom, positive: bool) -> str:
        name, level = atom
        if model.max_levels[name] == 1:
            return quote(name) if positive else f"!{quote(name)}"
        return f"{quote(name)} {'>=' if positive else '<'} {level}"

    def text(literal: int) -> str:
        written = to_text(model.circuit, literal, spell)
        if len(written) > _MOST_CHARACTERS_OF_A_RULE:
            raise LimitError("the rule is too long for anyone to read")
        return written

    target = model.targets[node]
    if node in model.alternatives:
        if len(target) != 1:
            raise LimitError("only the rules of a Boolean node can be written with probabilities")
        return [(text(rule), chance) for chance, [rule] in model.alternatives[node]]
    if len(target) == 1:
        return text(target[0])
    return {level: text(literal) for level, literal in enumerate(target, start=1)}
