"""A model in the forms that other tools need: Boolean, and with plain identifiers."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from ..logic.circuit import FALSE, TRUE, Atom, Circuit
from ..logic.simplify import without_idle_atoms
from .rules import Model, level_atoms

RESERVED = frozenset({"true", "false", "and", "or", "not", "xor", "targets", "factors"})


def bit_names(max_levels: Mapping[str, int]) -> dict[Atom, str]:
    taken = set(max_levels)
    return {
        (node, level): node if top <= 1 else _unused(f"{node}_b{level}", taken)
        for node, top in max_levels.items()
        for level in range(1, max(top, 1) + 1)
    }


def booleanized(model: Model) -> Model:
    """A node X with levels up to k becomes ``X_b1`` to ``X_bk``, where ``X_bi`` means X >= i."""
    if all(top == 1 for top in model.max_levels.values()):
        return model
    circuit, name_of = Circuit(), bit_names(model.max_levels)

    def bit(atom: Atom) -> int:
        return circuit.atom((name_of[atom], 1))

    # As in bioLQM, a bit counts only if those below it are on, so no invalid pattern persists.
    valid = {atom: circuit.all_of(map(bit, level_atoms(*atom))) for atom in name_of}
    aims = _copy_targets(model, circuit, valid)
    targets = {}
    for node, level in name_of:
        top = model.max_levels[node]
        rule = aims[node][level - 1] if top else FALSE
        if level < top:
            rule = circuit.disj(rule, circuit.conj(bit((node, level)), bit((node, level + 1))))
        rule = circuit.conj(rule, valid.get((node, level - 1), TRUE))
        targets[name_of[node, level]] = (without_idle_atoms(circuit, rule),)
    return Model(model.source, circuit, dict.fromkeys(targets, 1), targets)


def with_identifiers(model: Model) -> tuple[Model, dict[str, str]]:
    """The model with ids that every tool accepts, and the new id of each node that changed."""
    changed = identifiers_for(model.max_levels)
    if not changed:
        return model, changed
    new = {node: changed.get(node, node) for node in model.max_levels}
    circuit = Circuit()
    bits = {
        atom: circuit.atom((new[node], atom[1]))
        for node, top in model.max_levels.items()
        for atom in level_atoms(node, top)
    }
    renamed = replace(
        model,
        circuit=circuit,
        max_levels={new[node]: top for node, top in model.max_levels.items()},
        targets={new[node]: rule for node, rule in _copy_targets(model, circuit, bits).items()},
        names={
            new[node]: name for node, name in ({n: n for n in changed} | dict(model.names)).items()
        },
        terms={new.get(node, node): terms for node, terms in model.terms.items()},
    )
    return renamed, changed


def identifiers_for(names: Iterable[str], reserved: Collection[str] = RESERVED) -> dict[str, str]:
    taken, changed = set(names), {}
    for name in names:
        if re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) and name.lower() not in reserved:
            continue
        plain = re.sub(r"\W", "_", unicodedata.normalize("NFKD", name), flags=re.ASCII)
        needs_prefix = not plain[0].isalpha() or plain.lower() in reserved
        changed[name] = _unused(f"v_{plain}" if needs_prefix else plain, taken)
    return changed


def _copy_targets(
    model: Model, circuit: Circuit, bits: Mapping[Atom, int]
) -> dict[str, tuple[int, ...]]:
    roots = [literal for node in model.max_levels for literal in model.target(node)]
    copies = iter(circuit.copy_from(model.circuit, roots, bits.__getitem__))
    return {node: tuple(next(copies) for _ in range(top)) for node, top in model.max_levels.items()}


def _unused(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    taken.add(name)
    return name
