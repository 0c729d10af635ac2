"""Look up by name the states and perturbations that a model's file stores."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..errors import ModelError, ProblemError, SBCNError, unknown
from .network import Network
from .rules import FILE_START, Model


def perturbations_of(models: Mapping[str, Model]) -> dict[str, dict[str, Any]]:
    """Return the stored perturbations of all modes. Where names clash, the first mode wins."""
    found = reversed([*models.values()])
    return {name: dict(held) for model in found for name, held in model.perturbations.items()}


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
    return _joined(parts, stored, "fixed", "perturbation", ModelError)


def with_stored_start(network: Network, initial: Any, others: Any) -> tuple[Any, Any]:
    """Return `initial` and `others`, with the name of a stored state replaced by that state.

    For a stored state, given by name or by value, an `others` of None becomes the level that the
    file means for the nodes that it leaves out.
    """
    stored = network.stored_states
    if isinstance(initial, str) and not _has_own_meaning(network, initial):
        if initial == "istate" and initial not in stored:
            raise ProblemError('initial="istate" needs a MaBoSS model, whose .cfg has the starts')
        if not stored:
            return initial, others
        initial = _joined(_parts(initial, stored), stored, "initial", "named state", ProblemError)
    elif not (
        isinstance(initial, dict) and initial and any(_same(initial, s) for s in stored.values())
    ):
        return initial, others
    return initial, network.unstated_level if others is None else others


def file_constants(network: Network) -> dict[str, int]:
    """Return the nodes without a rule that the file starts above 0, with the level they keep."""
    start = network.named_states.get(FILE_START, {})
    levels = {node: start.get(node) for node in network.ruleless_nodes}
    return {node: level for node, level in levels.items() if isinstance(level, int) and level}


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


def _joined(
    names: Iterable[str], stored: Mapping[str, Any], key: str, kind: str, error: type[SBCNError]
) -> dict[Any, Any]:
    """Merge the stored states or perturbations with these names, refusing any conflict."""
    joined: dict[Any, Any] = {}
    for name in names:
        if name not in stored:
            raise error(f"{key}: {unknown(kind, name, stored)}")
        for node, level in stored[name].items():
            if joined.setdefault(node, level) != level:
                raise error(f'{key}: "{name}" gives {node} another level than those before it')
    return joined
