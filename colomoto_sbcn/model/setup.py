"""Describe and check how models are put under control: inputs, interventions and fixed nodes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..errors import ModelError, joined, shorten
from .memory import Memory
from .rules import Model, Names, Unfixable
from .states import read_level


@dataclass(frozen=True)
class Setup:
    """Hold the arguments of `load` that put the models under control."""

    inputs: tuple[str, ...] = ()
    inhibit: tuple[str, ...] = ()
    activate: tuple[str, ...] = ()
    fixed: Mapping[str, int] = field(default_factory=dict)

    def renamed(self, new: Mapping[str, str]) -> "Setup":
        """Return the setup with each node in `new` replaced by its new id."""
        lists = (self.inputs, self.inhibit, self.activate)
        inputs, inhibit, activate = (tuple(new.get(n, n) for n in nodes) for nodes in lists)
        return Setup(inputs, inhibit, activate, {new.get(n, n): v for n, v in self.fixed.items()})

    def joined(self, more: "Setup") -> "Setup":
        """Return the setup extended by `more`, whose fixed levels take precedence."""
        return Setup(
            self.inputs + more.inputs,
            self.inhibit + more.inhibit,
            self.activate + more.activate,
            {**self.fixed, **more.fixed},
        )


def inhibitor(node: str) -> str:
    """Return the name of the input that inhibits `node`."""
    return f"{node}_off"


def activator(node: str) -> str:
    """Return the name of the input that activates `node`."""
    return f"{node}_on"


def intervention_label(name: str, node: str, labels: Mapping[str, str]) -> str:
    """Return the input's name, ``X_off`` or ``X_on``, with the node's label in place of its id."""
    return labels[node] + name.removeprefix(node)


def as_names(written: Any, option: str, error: type[Exception] = ModelError) -> tuple[str, ...]:
    """Read None, one name or several as a tuple of names."""
    if written is None:
        return ()
    if isinstance(written, str):
        return (written,)
    if isinstance(written, Mapping):
        raise error(f"{option} takes a list of nodes. To hold nodes at given levels, use fixed=.")
    if isinstance(written, Iterable):
        names = tuple(written)
        if all(isinstance(name, str) for name in names):
            return tuple(sorted(names)) if isinstance(written, set | frozenset) else names
    raise error(f"{option} must be a list of node names, not {shorten(repr(written))}")


def resolve(setup: Setup, names: Names, levels: Mapping[str, int], memory: Memory) -> Setup:
    """Check `setup` against the model, and return it with ids in place of names."""

    def ids(option: str) -> tuple[str, ...]:
        written = getattr(setup, option)
        return tuple(dict.fromkeys(names.find(name, ModelError, option) for name in written))

    fixed = {}
    for name, value in setup.fixed.items():
        if isinstance(value, Unfixable):
            raise ModelError(
                f'fixed: the perturbation "{value.perturbation}" {value.effect}, which fixed '
                "cannot express. Write it as a mode with changed rules."
            )
        node = names.find(name, ModelError, "fixed")
        fixed[node] = read_level(value, levels[node], f'fixed: "{name}"', ModelError)
    resolved = Setup(ids("inputs"), ids("inhibit"), ids("activate"), fixed)
    for option in ("inputs", "inhibit", "activate", "fixed"):
        if remembered := [node for node in getattr(resolved, option) if node in memory]:
            raise ModelError(f'{option}: "{remembered[0]}" only records the past or the time')
    for option in ("inhibit", "activate", "fixed"):
        if both := [node for node in getattr(resolved, option) if node in resolved.inputs]:
            raise ModelError(f'{option}: "{both[0]}" is an input, so it has no rule to change')
    return resolved


def interventions_of(setup: Setup, taken: Mapping[str, int]) -> dict[str, str]:
    """Return the inputs that inhibition and activation add, with the node that each acts on."""
    added = {inhibitor(node): node for node in setup.inhibit}
    added |= {activator(node): node for node in setup.activate}
    for name, node in added.items():
        if name in taken:
            raise ModelError(
                f'acting on "{node}" adds the input "{name}", but the model already has a node of '
                "that name. Rename that node."
            )
    return added


def check_modes_agree(models: Mapping[str, Model], inputs: tuple[str, ...]) -> None:
    """Raise `ModelError` unless all modes have the same nodes with the same highest levels.

    An input may be absent from a mode whose rules do not read it.
    """
    first_seen: dict[str, tuple[str, int]] = {}
    for mode, model in models.items():
        for node, top in model.max_levels.items():
            other, other_top = first_seen.setdefault(node, (mode, top))
            if top != other_top:
                raise ModelError(
                    f'the modes differ: the highest level of "{node}" is {other_top} in "{other}" '
                    f'but {top} in "{mode}"'
                )
    faults = [
        f'mode "{mode}" ({model.source}) lacks {joined(missing)}'
        for mode, model in models.items()
        if (missing := [n for n in first_seen if n not in model.max_levels and n not in inputs])
    ]
    if faults:
        raise ModelError(f"the modes must have the same nodes, but {', and '.join(faults)}")
