"""Check and parse a problem as users state it.

This includes looking up by name the states and perturbations that a model's file stores.
"""

import re
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import combinations, islice
from typing import Any, NamedTuple

from ..errors import ModelError, ProblemError, SBCNError, joined, shorten, unknown
from ..logic.circuit import FALSE, TRUE, Circuit
from ..logic.parser import ExpressionError, Parser, quote
from ..logic.satisfiability import Formula, WeightedSum, overlap
from .arguments import check_takes, is_listing, items_of
from .cubes import Cube, with_levels
from .culture import CELLS, CULTURE_KEYS, Culture, Growth, check_culture
from .distributions import (
    RANDOM,
    Distribution,
    as_written,
    completed_from,
    held_at,
    is_distribution,
    read_distribution,
    support_of,
)
from .dynamics import DYNAMICS_KEYS, Dynamics, update_period_of
from .memory import start_node
from .network import OPTION_OF_SUFFIX, Network, as_names, build_network
from .numbers import common_scale, read_count, read_weights
from .objective import OBJECTIVE_KEYS, Objective, check_goes_with
from .pharmacology import check_pharmacology, read_pharmacology
from .populations import check_updates, literals_read
from .problem import Constraint, ControlProblem, StepFunction
from .rules import ISTATE, Model, level_atoms
from .scheduled_nodes import check_scheduled_nodes
from .signals import moved_signals, signals_that_matter
from .states import read_others

_LEVEL = re.compile(r"""\s*level\s*\(\s*(["']?)((?:(?!\)\s*[&|^+*-]).)+?)\1\s*\)\s*""")


class _UnknownNameError(ExpressionError):
    """Reports that an expression names a node, an input or a mode that the network lacks."""


class _Charge(NamedTuple):
    """Holds a term of a cost, with its place for messages."""

    place: str
    literal: int
    weight: Fraction
    is_price: bool
    """Whether a growing dish pays it once, and not for each cell."""

    @property
    def term(self) -> tuple[int, Fraction]:
        return FALSE if self.is_price else self.literal, self.weight


def build_problem(
    network: Network,
    initial: Any,
    cost: Mapping[str, Any] | StepFunction,
    constraints: Any,
    max_active: int | None,
    dynamics: Dynamics,
    *,
    others: int | str | None = None,
    sensors: Any = None,
    objective: Objective | None = None,
    culture: Culture | None = None,
    pharmacology: Any = None,
    acting: Collection[str] | None = None,
) -> ControlProblem:
    """Check and parse the parts of a problem, and return the `ControlProblem`.

    `acting` names the inputs that may ever be on, if not all may.
    """
    objective, culture, network = objective or Objective(), culture or Culture(), network.as_loaded
    culture = replace(culture, is_updated=bool(network.updates))
    dynamics = replace(dynamics, update_period=update_period_of(network))
    if network.updates:
        check_updates(network, dynamics, culture)
    check_culture(culture, objective, dynamics)
    check_scheduled_nodes(network, objective)
    pharmacology = read_pharmacology(network, pharmacology)
    if pharmacology:
        check_pharmacology(objective)
    most = None if max_active is None else read_count(max_active, "max_active")
    initial, others = with_stored_start(network, initial, read_others(others))
    named = _named_slips(network, initial)
    if others == ISTATE:
        initial, others = completed_from(network.states, initial, _istate_of(network)), None
    signals = moved_signals(network, dynamics, network.inputs if acting is None else acting)
    if signals:
        network, initial, others = _with_returning(network, signals, initial, others)
    cubes, distribution = _read_starts(network, initial, others)
    circuit, actions = network.circuit.clone(), replace(network.actions, max_active=most)
    parser = parser_for(network, circuit)

    weights = {} if callable(cost) else read_weights(cost, "cost")
    charges = _charges(network, parser, "cost", weights, culture.grows)
    end_charges = _charges(network, parser, "terminal_cost", objective.terminal_cost, culture.grows)
    scale = common_scale((charge.place, charge.weight) for charge in charges + end_charges)
    may_end = TRUE if objective.target is None else parse(parser, "target", objective.target)

    constraints, controls = _read_constraints(constraints), set(actions.atoms())
    literals = [(c, parse(parser, "constraint", c)) for c in constraints if isinstance(c, str)]
    literals += [
        (
            f"!({quote(one)} & {quote(other)})",
            circuit.conj(*map(circuit.atom, [(one, 1), (other, 1)])) ^ 1,
        )
        for one, other in network.opposed_drugs
    ]
    for function in filter(callable, [cost, *constraints]):
        check_takes(function, "a cost or constraint function", "state", "inputs", "mode")
    problem = ControlProblem(
        network=network,
        circuit=circuit,
        actions=actions,
        cubes=cubes,
        cost=cost if callable(cost) else weights,
        terms=tuple(charge.term for charge in charges),
        scale=scale,
        constraints=constraints,
        expressions=tuple(
            Constraint(text, literal, controls.isdisjoint(circuit.support([literal])))
            for text, literal in literals
        ),
        dynamics=dynamics,
        distribution=distribution,
        sensors=_read_sensors(network, sensors),
        objective=objective,
        may_end=may_end,
        end_terms=tuple(charge.term for charge in end_charges),
        culture=culture,
        pharmacology=pharmacology,
        growth=_growth_of(network, parser, culture),
        prices=tuple((own.literal, own.weight) for own in charges if own.is_price),
        end_price=sum(
            (own.weight for own in end_charges if own.is_price and own.literal == TRUE), Fraction(0)
        ),
    )
    _check_objective(problem, end_charges)
    if culture.grows:
        _check_growth(problem, charges)
    _check_slips(problem, named)
    if problem.initial_count == 1 and (text := problem.forbidding(problem.initial[0])):
        raise ProblemError(f'the initial state is forbidden by the constraint "{text}"')
    return problem


def restated(problem: ControlProblem, **changes: Any) -> ControlProblem:
    """Build a problem anew, with some arguments of `build_problem` changed."""
    arguments: dict[str, Any] = {
        "network": problem.network,
        "initial": problem.whole_initial,
        "cost": problem.cost,
        "constraints": problem.constraints,
        "max_active": problem.max_active,
        "dynamics": problem.dynamics,
        "sensors": problem.sensors,
        "objective": problem.objective,
        "culture": problem.culture,
    }
    inputs = changes.get("network", problem.network).inputs
    arguments["pharmacology"] = {
        name: own.as_written() for name, own in problem.pharmacology.items() if name in inputs
    }
    return build_problem(**arguments | changes)


def counted(problem: ControlProblem) -> ControlProblem:
    """Return a problem with growth and a horizon, with nothing but its count at the end as cost."""
    objective = replace(problem.objective, terminal_cost={CELLS: Fraction(1)}, discount=None)
    free: dict[str, Any] = {"constraints": (), "max_active": None, "sensors": None}
    return restated(problem, cost={}, objective=objective, **free)


def _check_objective(problem: ControlProblem, end_charges: list[_Charge]) -> None:
    objective, circuit = problem.objective, problem.circuit
    check_goes_with(objective, problem.dynamics)
    if problem.is_game and problem.has_functions:
        raise ProblemError("worst_case cannot be used with Python functions: use expressions")
    _require_state_alone(problem, "target", [problem.may_end])
    _require_state_alone(problem, "terminal_cost", [charge.literal for charge in end_charges])
    if objective.target is not None:
        require_no_negative_sum(circuit, problem.terms, problem.scale, "the cost of a step")
        require_no_negative_sum(circuit, problem.end_terms, problem.scale, "terminal_cost")


def _require_state_alone(
    problem: ControlProblem, key: str, literals: list[int], advice: str = ""
) -> None:
    controls = sorted(set(problem.circuit.support(literals)) & set(problem.actions.atoms()))
    if controls:
        fault = f'{key} speaks of a state, so it cannot read the input or mode "{controls[0][0]}"'
        raise ProblemError(fault + advice)


def _growth_of(network: Network, parser: Parser, culture: Culture) -> Growth:
    rates, events = [], []
    for key, written, sign in (("division", culture.division, 1), ("death", culture.death, -1)):
        events.append(parse(parser, key, written) if isinstance(written, str) else FALSE)
        if isinstance(written, Mapping):
            charges = _charges(network, parser, key, written, grows=True)
            rates += [(charge.literal, sign * charge.weight) for charge in charges if charge.weight]
    divides, dies = events
    return Growth(tuple(rates), divides, dies, literals_read(network, parser.circuit))


def _check_growth(problem: ControlProblem, charges: list[_Charge]) -> None:
    growth, dynamics = problem.growth, problem.dynamics
    if problem.has_functions:
        raise ProblemError(
            "division and death cannot be used with Python functions: use expressions"
        )
    if problem.updates and problem.initial_count > 1 and not problem.distribution:
        raise ProblemError(
            "initial: the cells of a UPMaBoSS model share one dish, so they need one start or a "
            'distribution, and not a set. Use "istate", or "random" in place of "*".'
        )
    if problem.updates and not problem.objective.horizon:
        raise ProblemError("a UPMaBoSS model is followed up to a horizon, and this one has none")
    advice = '. A rate can, as in {"X & Drug": 0.1}.'
    _require_state_alone(problem, "division as an event", [growth.divides], advice)
    _require_state_alone(problem, "death as an event", [growth.dies], advice)
    reads_mode = any(not level for _, level in problem.circuit.support(growth.literals))
    if reads_mode and dynamics.switching and not dynamics.is_asynchronous:
        raise ProblemError(
            "in synchronous steps, division and death cannot read a mode that switching draws"
        )
    by_cell = [charge for charge in charges if not charge.is_price]
    if by_cell and problem.is_growth_rate:
        raise ProblemError(
            f"{by_cell[0].place}: without a horizon the cost is the growth rate, to which only "
            "prices can be added. Give a horizon, or leave this term out."
        )
    _require_a_living_start(problem)


def _require_a_living_start(problem: ControlProblem) -> None:
    """Refuse a problem all of whose starts are dead. Joint distributions are checked later."""
    circuit, dies = problem.circuit.clone(), problem.growth.dies
    if dies == FALSE:
        return
    read = {node for node, _ in circuit.support([dies])}
    columns = [(place, node) for place, node in enumerate(problem.network.nodes) if node in read]

    def is_at(node: str, level: int) -> int:
        atoms = level_atoms(node, problem.network.max_levels[node])
        return circuit.cube((atom, atom[1] <= level) for atom in atoms)

    starts = circuit.any_of(
        circuit.all_of(
            circuit.any_of(is_at(node, level) for level in cube[place]) for place, node in columns
        )
        for cube in problem.cubes
    )
    if not overlap(circuit, [starts, dies ^ 1]):
        raise no_living_cell(problem)


def no_living_cell(problem: ControlProblem) -> ProblemError:
    """Return the error for a dish in which every cell is dead at time 0."""
    when = "after the preculture" if problem.culture.preculture else "at the start"
    cause = ""
    if isinstance(problem.culture.death, str):
        cause = f', as death "{shorten(problem.culture.death)}" holds in all'
    return ProblemError(f"no cell is alive {when}{cause}. Change initial or death.")


def _read_starts(
    network: Network, initial: Any, others: object
) -> tuple[tuple[Cube, ...], Distribution | None]:
    """Return the cubes of initial states, and their distribution if the start is random."""
    if not is_distribution(initial, others):
        cubes = network.states.initial_set(initial, others)
        return with_levels(cubes, network.nodes, network.forced), None
    distribution = read_distribution(network.states, initial, others)
    distribution = tuple(held_at(factor, network.forced) for factor in distribution)
    is_certain = all(len(factor.chances) == 1 for factor in distribution)
    return support_of(distribution, network.nodes), None if is_certain else distribution


def _with_returning(
    network: Network, signals: Sequence[str], initial: Any, others: Any
) -> tuple[Network, Any, Any]:
    """Return the network in which `signals` return to their start, with `initial` and `others`."""
    keeping = build_network(network.models, network.setup, dict.fromkeys(signals))
    cubes, distribution = _read_starts(keeping, initial, others)
    returning = {}
    for signal in signals:
        column = keeping.nodes.index(start_node(signal))
        level, *more = {level for cube in cubes for level in cube[column]}
        returning[signal] = None if more else level
    if distribution:
        initial = as_written(distribution)
    else:
        initial = [dict(zip(keeping.nodes, cube, strict=True)) for cube in cubes]
    return build_network(network.models, network.setup, returning), initial, None


def _named_slips(network: Network, initial: Any) -> set[str]:
    """Return the nodes that look like a misspelling, and that the user has given a start."""
    slips = {node for model in network.models.values() for node in model.slips}
    if not slips or (isinstance(initial, str) and initial.strip() in ("all", "*", RANDOM)):
        return set()
    if is_distribution(initial, None):
        parts = [initial] if isinstance(initial, Mapping) else initial
        keys = (key for part in parts if isinstance(part, Mapping) for key in part)
        initial = [name for key in keys for name in (key if isinstance(key, tuple) else [key])]
    return slips & {node for part in network.states.stated(initial) for node in part}


def _check_slips(problem: ControlProblem, named: Collection[str]) -> None:
    """Refuse a problem whose answer may rest on a misspelt regulator."""
    models = problem.network.models.values()
    slips = {node: slip for m in models for node, slip in m.slips.items() if node not in named}
    for node in signals_that_matter(problem) if slips else ():
        if node in slips:
            raise ProblemError(
                f'{slips[node].place}: "{node}" has no rule, and the cost depends on it. Did you '
                f'mean "{slips[node].meant}"? If it is a signal from outside, name it in initial, '
                "fixed or inputs."
            )


def parser_for(network: Network, circuit: Circuit) -> Parser:
    """Return a parser of expressions over the network's nodes, inputs and modes."""
    return Parser(circuit, partial(_variable, network), network.names, partial(_mode, network))


def level_named_by(text: str, declared: Container[str]) -> str | None:
    """Return the X of a cost's key ``level(X)``, or None for any other key."""
    found = None if text in declared else _LEVEL.fullmatch(text)
    return found[2].strip() if found else None


def readouts(problem: ControlProblem) -> dict[str, list[int]]:
    """Return what a dish is judged by: the keys of the terminal cost, or else those of the cost.

    Each comes with the literals whose sum is its level. Keys that read an input are left out.
    """
    network, found = problem.network, {}
    keys, terms = problem.objective.terminal_cost, iter(problem.end_terms)
    if not keys:
        keys, terms = {} if callable(problem.cost) else problem.cost, iter(problem.terms)
    for text in keys:
        name = level_named_by(text, network.names)
        count = 1 if name is None else network.max_levels[network.names.find(name)]
        literals = [literal for literal, _ in islice(terms, count)]
        if (read := set(problem.circuit.support(literals))) and read <= set(network.bits):
            found[text] = literals
    return found


def _charges(
    network: Network, parser: Parser, key: str, weights: Mapping[str, Fraction], grows: bool
) -> list[_Charge]:
    """Parse the terms of a cost, or the rates of division or death."""
    charges = []
    for text, weight in weights.items():
        if grows and text.strip() == CELLS:
            charges.append(_Charge(_place(key, text), TRUE, weight, is_price=False))
            continue
        for literal in _cost_literals(parser, key, text):
            is_price = grows and not _names_a_node(network, key, text)
            charges.append(_Charge(_place(key, text), literal, weight, is_price))
    return charges


def _names_a_node(network: Network, key: str, text: str) -> bool:
    """Tell whether a term names a node. Its literal need not, as with ``A | !A``."""
    named = set()

    def variable(name: str) -> tuple[str, int]:
        found = _variable(network, name)
        named.add(found[0])
        return found

    _cost_literals(Parser(Circuit(), variable, network.names, partial(_mode, network)), key, text)
    return not named <= set(network.inputs)


def _cost_literals(parser: Parser, key: str, text: str) -> list[int]:
    """Return the literals of one key of a cost. The weight is paid for each that holds."""
    if (name := level_named_by(text, parser.declared)) is None:
        if re.search(r"\blevel\s*\(", text) and "level" not in parser.declared and '"' not in text:
            raise ProblemError(f"{_place(key, text)}: level(X) must be a key of its own")
        return [parse(parser, key, text)]
    try:
        variable, top = parser.variable(name)
    except ExpressionError as error:
        raise ProblemError(f"{_place(key, text)}: {error}") from None
    return [parser.circuit.atom(atom) for atom in level_atoms(variable, top)]


def _variable(network: Network, name: str) -> tuple[str, int]:
    """Return the id and the highest level of a name, or raise an error with a hint."""
    node, _, suffix = name.rpartition("_")
    if name not in network.names and node in network.names and suffix in OPTION_OF_SUFFIX:
        raise _UnknownNameError(network.unknown_input(name))
    if name not in network.names and name in (*OBJECTIVE_KEYS, *DYNAMICS_KEYS, *CULTURE_KEYS):
        raise _UnknownNameError(
            f'no node "{name}". In a file, that key goes above the first table.'
        )
    if name not in network.names and name == CELLS:
        raise _UnknownNameError(
            f'"{CELLS}" counts the living cells. It must be a term of its own, and the problem '
            "needs division or death."
        )
    if name not in network.names and name == "level":
        raise _UnknownNameError("to test a level, write X == 2")
    variable = network.names.find(name, _UnknownNameError)
    return variable, network.max_levels[variable]


def _mode(network: Network, name: str) -> str:
    if name not in network.modes:
        raise _UnknownNameError(unknown("mode", name, network.modes))
    return name


def _place(kind: str, text: str) -> str:
    return f'{kind} "{shorten(text)}"'


def parse(parser: Parser, kind: str, text: str) -> int:
    """Return the literal for `text`, or raise a `ProblemError` that names its `kind` and text."""
    try:
        return parser.parse(text)
    except _UnknownNameError as error:  # it names the culprit, so it needs no column
        raise ProblemError(f"{_place(kind, text)}: {error}") from None
    except ExpressionError as error:
        column = f", column {(error.offset or 0) + 1}"
        raise ProblemError(f"{_place(kind, text)}{column}: {error}") from None


def _read_constraints(written: Any) -> tuple[str | StepFunction, ...]:
    if isinstance(written, str) or callable(written):
        return (written,)
    if is_listing(written) and not isinstance(written, Mapping):
        items = tuple(items_of(written, "constraints"))
        if all(isinstance(item, str) or callable(item) for item in items):
            return items
    raise ProblemError('constraints must be a list of expressions, as in ["!Wnt5a"]')


def _read_sensors(network: Network, written: object) -> tuple[str, ...] | None:
    if written is None:
        return None
    if isinstance(written, Mapping):
        raise ProblemError('sensors must be a list of nodes, as in ["A", "B"]')
    names = as_names(written, "sensors", ProblemError)
    nodes = {network.names.find(name, ProblemError, "sensors") for name in names}
    if inputs := [name for name in network.inputs if name in nodes]:
        raise ProblemError(f'sensors: "{inputs[0]}" is an input, and a law may read nodes only')
    return tuple(node for node in network.nodes if node in nodes)


def require_no_negative_sum(
    circuit: Circuit, terms: Sequence[tuple[int, Fraction]], scale: int, key: str
) -> None:
    """Refuse a cost that can be negative, since a detour on the way to a target would then pay.

    A single weight may be negative, if others always make up for it.
    """
    if all(weight >= 0 for _, weight in terms):
        return
    formula, roots = Formula(), [literal for literal, _ in terms]
    variables = formula.variables_for(circuit.support(roots))
    for one, other in combinations([v for (_, level), v in variables.items() if not level], 2):
        formula.require(-one, -other)  # one mode runs at a time
    weights = (int(weight * scale) for _, weight in terms)
    holds = formula.encode(circuit, roots, variables.__getitem__)
    if formula.is_satisfiable(WeightedSum(formula, zip(holds, weights, strict=True)).at_most(-1)):
        true = set(formula.solver.get_model())
        on = joined(dict.fromkeys(name for (name, _), v in variables.items() if v in true))
        raise ProblemError(
            f"with a target, {key} must not be negative, but it is with {on or 'nothing'} on. "
            'Charge for the opposite instead: "!X" = 1 in place of "X" = -1.'
        )


def perturbations_of(models: Mapping[str, Model]) -> dict[str, dict[str, Any]]:
    """Return the stored perturbations of all modes. Where names clash, the first mode wins."""
    found = reversed([*models.values()])
    return {name: dict(fixed) for model in found for name, fixed in model.perturbations.items()}


def read_fixed(models: Mapping[str, Model], written: object) -> Mapping[str, Any]:
    """Return the levels that `fixed` gives, directly or by naming stored perturbations."""
    if written is None or isinstance(written, Mapping):
        return written or {}
    stored = perturbations_of(models)
    names = [written] if isinstance(written, str) else written
    if not (stored and isinstance(names, list | tuple) and all(isinstance(n, str) for n in names)):
        raise ModelError(
            'fixed must map nodes to levels, as in {"Stimuli": 1}, or name a perturbation that the '
            "model's file stores"
        )
    parts = [part for name in names for part in _parts(name, stored)]
    return _merged(parts, stored, "fixed", "perturbation", ModelError)


def with_stored_start(network: Network, initial: Any, others: Any) -> tuple[Any, Any]:
    """Return `initial` and `others`, with the name of a stored state replaced by that state.

    For a stored state, given by name or by value, an `others` of None becomes the level that the
    file means for the nodes that it leaves out.
    """
    stored = network.stored_states
    if isinstance(initial, str) and not _has_own_meaning(network, initial):
        if initial == ISTATE and initial not in stored:
            raise ProblemError('initial="istate" needs a MaBoSS model, whose .cfg has the starts')
        if not stored:
            return initial, others
        initial = _merged(_parts(initial, stored), stored, "initial", "named state", ProblemError)
    elif not (
        isinstance(initial, dict) and initial and any(_same(initial, s) for s in stored.values())
    ):
        return initial, others
    return initial, network.unstated_level if others is None else others


def _istate_of(network: Network) -> Mapping[Any, Any]:
    """Return the start from which ``others="istate"`` takes the nodes that are left out."""
    stored = network.stored_states
    if ISTATE not in stored:
        raise ProblemError(
            'others="istate" needs a MaBoSS model, whose .cfg has the starts, and this model has '
            'no istate. Use others=0, others="*" or others="random".'
        )
    return stored[ISTATE]


def _same(written: dict[Any, Any], state: Mapping[Any, Any]) -> bool:
    """Tell whether two states are equal, even if the user's has arrays, on which ``==`` fails."""
    return written.keys() == state.keys() and all(
        type(value) is type(state[node]) and value == state[node] for node, value in written.items()
    )


def _has_own_meaning(network: Network, initial: str) -> bool:
    """Tell whether `initial` is a string of levels or a keyword, rather than a state's name."""
    digits = "".join(initial.split())
    is_levels = set(digits) <= set("0123456789*") and (
        len(digits) == len(network.nodes) or initial not in network.named_states
    )
    return is_levels or initial.strip() in ("all", "*", "random")


def _parts(name: str, stored: Mapping[str, Any]) -> list[str]:
    """Split ``"a + b"`` into its names, unless the whole is itself a stored name."""
    return [name] if name in stored else [part.strip() for part in name.split(" + ")]


def _merged(
    names: Iterable[str], stored: Mapping[str, Any], key: str, kind: str, error: type[SBCNError]
) -> dict[Any, Any]:
    """Merge the stored states or perturbations with these names, refusing any conflict."""
    merged: dict[Any, Any] = {}
    for name in names:
        if name not in stored:
            raise error(f"{key}: {unknown(kind, name, stored)}")
        for node, level in stored[name].items():
            if merged.setdefault(node, level) != level:
                raise error(f'{key}: "{name}" gives {node} another level than those before it')
    return merged
