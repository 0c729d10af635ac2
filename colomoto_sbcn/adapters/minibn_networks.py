"""Subclass minibn's networks, so that they show their annotations and can go to process pools."""

from typing import Any

from colomoto import minibn

from ..display.cards import closed_loop_sheet
from ..display.html import as_html
from ..display.sheet import Sheet


class _ClosedLoop:
    """Makes a minibn network show its annotations in a notebook, and survive pickling."""

    sheet = Sheet("Closed loop")
    """The annotations, before they are laid out."""

    def _repr_html_(self: Any) -> str:
        return as_html(closed_loop_sheet(self.source().splitlines(), self.sheet))

    def __reduce__(self: Any) -> tuple[Any, ...]:
        # Unpickling a dict sets its items before its attributes, but minibn's need `ba` first.
        return _restored, (type(self), vars(self), dict(self))


def _restored(kind: Any, attributes: dict[str, Any], rules: dict[str, Any]) -> Any:
    network = kind()  # this also sets up the classes of its expressions, in a fresh process
    vars(network).update(attributes)
    dict.update(network, rules)
    return network


class BooleanNetwork(_ClosedLoop, minibn.BooleanNetwork):  # type: ignore[misc]
    """Extends minibn's Boolean network with annotations."""


class MultiValuedNetwork(_ClosedLoop, minibn.MultiValuedNetwork):  # type: ignore[misc]
    """Extends minibn's multi-valued network with annotations."""
