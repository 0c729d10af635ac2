"""Convert a model to the forms that other tools need: Boolean, and with plain identifiers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from ..logic.circuit import FALSE, TRUE, Atom, Circuit
from ..logic.simplification import simplified
from .formulas import Share
from .rules import Model, Target, bits_of, level_atoms
from .updates import Assignment, Updates

RESERVED = frozenset({"true", "false", "and", "or", "not", "xor", "targets", "factors"})


def bit_names(max_levels: Mapping[str, int]) -> dict[Atom, str]:
    """Return the Boolean name of each bit: ``X`` for a Boolean node, or else ``X_b1`` and up."""
    taken = set(max_levels)
    return {
        (node, level): node if top <= 1 else _unused(f"{node}_b{level}", taken)
        for node, top in max_levels.items()
        for level in range(1, max(top, 1) + 1)
    }


def booleanized(model: Model) -> Model:
    """Return the model with each multi-valued node split into Boolean nodes.

    A node X with levels up to k becomes ``X_b1`` to ``X_bk``, where ``X_bi`` means X >= i.
    """
    if all(top == 1 for top in model.max_levels.values()):
        return model
    circuit, name_of = Circuit(), bit_names(model.max_levels)

    def bit(atom: Atom) -> int:
        return circuit.atom((name_of[atom], 1))

    # As in bioLQM, a bit counts only if those below it are on, so no invalid pattern persists.
    valid = {atom: circuit.all_of(map(bit, level_atoms(*atom))) for atom in name_of}
    aims = _copy_targets(model, circuit, valid)
    rules = []
    for node, level in name_of:
        top = model.max_levels[node]
        rule = aims[node][level - 1] if top else FALSE
        if level < top:
            rule = circuit.disj(rule, circuit.conj(bit((node, level)), bit((node, level + 1))))
        rules.append(circuit.conj(rule, valid.get((node, level - 1), TRUE)))
    rules = simplified(circuit, rules)
    targets = {name: (rule,) for name, rule in zip(name_of.values(), rules, strict=True)}
    return Model(model.source, circuit, dict.fromkeys(targets, 1), targets)


def with_identifiers(
    model: Model, reserved: Collection[str] = RESERVED
) -> tuple[Model, dict[str, str]]:
    """Return the model with ids that every tool accepts, and the new id of each renamed node."""
    changed = identifiers_for(model.max_levels, reserved)
    names = {node: node for node in changed} | dict(model.names)
    return with_ids(replace(model, names=names), changed), changed


def with_shared_ids(models: Mapping[str, Model]) -> dict[str, Model]:
    """Give a mode back the prefix ``s_`` that bioLQM takes off ids, where another mode has it."""
    prefixed = {
        node.removeprefix("s_"): node
        for model in models.values()
        for node in model.max_levels
        if node.startswith("s_") and node.removeprefix("s_") not in model.max_levels
    }
    shared = {}
    for mode, model in models.items():
        nodes = model.max_levels
        lost = {
            short: full for short, full in prefixed.items() if short in nodes and full not in nodes
        }
        shared[mode] = with_ids(model, lost)
    return shared


def with_shared_names(models: Mapping[str, Model]) -> dict[str, Model]:
    """Give each node without a display name the one that its id has in another mode.

    bioLQM writes a perturbed model without names. Two files may number the same nodes differently,
    so nothing is taken from a mode whose names contradict a mode's own.
    """
    given = [{n: name for n, name in m.names.items() if name != n} for m in models.values()]
    shared = {}
    for (mode, model), own in zip(models.items(), given, strict=True):
        names: dict[str, str] = {}
        for other in given:
            if _names_agree(own, other):
                names |= {n: name for n, name in other.items() if n not in names}
        names = {node: name for node, name in names.items() if node in model.max_levels}
        shared[mode] = replace(model, names=names)
    return shared


def _names_agree(own: Mapping[str, str], other: Mapping[str, str]) -> bool:
    """Tell whether no id has two names, and no name has gone to another id."""
    used = set(other.values())
    return all(other[n] == name if n in other else name not in used for n, name in own.items())


def with_names_as_ids(model: Model) -> tuple[Model, dict[str, str]]:
    """Return the model with its unique display names as ids, and the new id of each renamed node.

    A name that is not a plain identifier is turned into one.
    """
    uses = Counter(model.names.values())
    named = {n: name for n, name in model.names.items() if uses[name] == 1 and name != n}
    taken = model.max_levels.keys() - named.keys()
    plain = identifiers_for(named.values())
    changed = {node: _unused(plain.get(name, name), taken) for node, name in named.items()}
    return replace(with_ids(model, changed), renamed=changed), changed


def with_ids(model: Model, changed: Mapping[str, str]) -> Model:
    """Return the model with the ids in `changed` replaced."""
    if not changed:
        return model
    circuit = Circuit()

    def new_id(key: Any) -> Any:
        return tuple(map(new_id, key)) if isinstance(key, tuple) else changed.get(key, key)

    def by_new_id(table: Mapping[Any, Any]) -> dict[Any, Any]:
        return {new_id(key): value for key, value in table.items()}

    def copied(target: Target) -> Target:
        return tuple(circuit.copy_from(model.circuit, target, bits.__getitem__))

    bits = {atom: circuit.atom((new_id(atom[0]), atom[1])) for atom in bits_of(model.max_levels)}
    targets = _copy_targets(model, circuit, bits)
    drawn = {
        n: tuple((p, copied(rule)) for p, rule in own) for n, own in model.alternatives.items()
    }
    rates = {
        node: [tuple((copied((holds,))[0], rate) for holds, rate in pieces) for pieces in both]
        for node, both in model.rates.items()
    }
    defaults = dict(model.defaults)
    if "forced" in defaults:
        defaults["forced"] = by_new_id(defaults["forced"])
    if "noiseless" in defaults:
        defaults["noiseless"] = [new_id(node) for node in defaults["noiseless"]]
    return replace(
        model,
        circuit=circuit,
        rates=by_new_id({node: tuple(both) for node, both in rates.items()}),
        defaults=defaults,
        max_levels=by_new_id(model.max_levels),
        targets=by_new_id({node: targets[node] for node in model.targets}),
        names=by_new_id(model.names),
        terms=by_new_id(model.terms),
        alternatives=by_new_id(drawn),
        named_states={name: by_new_id(state) for name, state in model.named_states.items()},
        perturbations={name: by_new_id(held) for name, held in model.perturbations.items()},
        past={n: changed.get(younger, younger) for n, younger in by_new_id(model.past).items()},
        slips=by_new_id(model.slips),
        clock=model.clock and changed.get(model.clock, model.clock),
        updates=model.updates and _updates_with_ids(model.updates, changed),
    )


def _updates_with_ids(updates: Updates, changed: Mapping[str, str]) -> Updates:
    def new_id(node: str) -> str:
        return changed.get(node, node)

    def share(old: Share) -> Share:
        return Share(tuple(sorted((new_id(node), level) for node, level in old.levels)))

    def assignment(old: Assignment) -> Assignment:
        items = (share(item) if isinstance(item, Share) else item for item in old.formula)
        return replace(old, formula=tuple(items))

    return replace(
        updates,
        division=updates.division and new_id(updates.division),
        death=updates.death and new_id(updates.death),
        parameters={name: assignment(own) for name, own in updates.parameters.items()},
        rates={(new_id(node), place): own for (node, place), own in updates.rates.items()},
        redraws={new_id(node): assignment(own) for node, own in updates.redraws.items()},
    )


def identifiers_for(names: Iterable[str], reserved: Collection[str] = RESERVED) -> dict[str, str]:
    """Return a new, unique identifier for each name that is reserved or not a plain identifier."""
    taken, changed = set(names), {}
    for name in names:
        if re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) and name.lower() not in reserved:
            continue
        plain = re.sub(r"\[-(\d+)\]$", r"_delay\1", unicodedata.normalize("NFKD", name))
        plain = re.sub(r"\W", "_", plain, flags=re.ASCII)
        needs_prefix = not plain[0].isalpha() or plain.lower() in reserved
        changed[name] = _unused(f"v_{plain}" if needs_prefix else plain, taken)
    return changed


def _copy_targets(
    model: Model, circuit: Circuit, bits: Mapping[Atom, int]
) -> dict[str, tuple[int, ...]]:
    """Copy every node's target into `circuit`, replacing each atom by its literal in `bits`."""
    roots = [literal for node in model.max_levels for literal in model.target(node)]
    copies = iter(circuit.copy_from(model.circuit, roots, bits.__getitem__))
    return {node: tuple(next(copies) for _ in range(top)) for node, top in model.max_levels.items()}


def _unused(name: str, taken: set[str]) -> str:
    """Append underscores to `name` until it is not in `taken`, then add it there and return it."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name
