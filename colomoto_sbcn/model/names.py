"""Finding a variable by its id or by its display name."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from ..errors import SBCNError, listing, unknown


class Names:
    """An id always means its own variable. A display name counts only if it is unique."""

    def __init__(self, ids: Iterable[str], display_names: Mapping[str, str]) -> None:
        self._id_of = {variable: variable for variable in ids}
        self._display_names = {v: display_names[v] for v in self._id_of if v in display_names}
        uses = Counter(self._display_names.values())
        self.labels = self._id_of.copy()
        for variable, name in self._display_names.items():
            if uses[name] == 1 and name not in self._id_of:
                self._id_of[name] = variable
                self.labels[variable] = name

    def __contains__(self, name: object) -> bool:
        return name in self._id_of

    def __iter__(self) -> Iterator[str]:
        return iter(self._id_of)

    def __len__(self) -> int:
        return len(self._id_of)

    def find(self, name: object, error: type[Exception] = SBCNError, place: str = "") -> str:
        """The id that `name` stands for."""
        if isinstance(name, str) and name in self._id_of:
            return self._id_of[name]
        bearers = [variable for variable, shown in self._display_names.items() if shown == name]
        if bearers:
            fault = f'several nodes are named "{name}". Use one of their ids: {listing(bearers)}.'
        else:
            fault = unknown("node", name, self._id_of)
        raise error(f"{place}: {fault}" if place else fault)
