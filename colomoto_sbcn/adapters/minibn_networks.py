"""Subclass minibn's networks so that they can be pickled, and so be sent to process pools."""

from typing import Any

from colomoto import minibn


class _Picklable:
    """Makes a minibn network survive pickling."""

    def __reduce__(self: Any) -> tuple[Any, ...]:
        # Unpickling a dict sets its items before its attributes, but minibn's need `ba` first.
        return _restored, (type(self), vars(self), dict(self))


def _restored(kind: Any, attributes: dict[str, Any], rules: dict[str, Any]) -> Any:
    network = kind()  # this also sets up the classes of its expressions, in a fresh process
    vars(network).update(attributes)
    dict.update(network, rules)
    return network


class BooleanNetwork(_Picklable, minibn.BooleanNetwork):  # type: ignore[misc]
    """Extends minibn's Boolean network with pickling."""


class MultiValuedNetwork(_Picklable, minibn.MultiValuedNetwork):  # type: ignore[misc]
    """Extends minibn's multi-valued network with pickling."""
