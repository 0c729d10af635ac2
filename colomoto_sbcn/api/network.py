"""Define `SwitchedNetwork`, and `load`, which makes one from whatever a user has."""

from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Literal

from ..adapters.loading import as_modes, read_source
from ..console import printable
from ..display.html import as_html
from ..errors import ModelError, count_of, joined
from ..model import algebra
from ..model.network import Network, Setup, as_names, build_network, read_drugs
from ..model.stating import perturbations_of, read_fixed
from ..readers.files import PathLike
from ..readers.sources import lists_modes
from .calls import CallError, check_made_by, public, public_methods


@public_methods
class SwitchedNetwork:
    """Holds the rules of a network, with its inputs and modes.

    A synchronous step is ``x(t+1) = f_mode(t)(x(t), u(t))``. Make one with `load`.

    Examples
    --------
    >>> net = load({"A": "!B", "B": "A"}, inhibit=["B"])
    >>> net.nodes, net.inputs
    (('A', 'B'), ('B_off',))
    """

    def __init__(self, record: Network) -> None:
        check_made_by("SwitchedNetwork", "load", isinstance(record, Network))
        self._record = record

    @property
    def nodes(self) -> tuple[str, ...]:
        """Return the ids of the nodes that make up the state, in file order."""
        return self._record.nodes

    @property
    def inputs(self) -> tuple[str, ...]:
        """Return the controls, which are `inputs`, each ``X_off`` and ``X_on``, and the drugs."""
        return self._record.inputs

    @property
    def modes(self) -> tuple[str, ...]:
        """Return the names of the subsystems, or just ``"default"`` for a single model."""
        return self._record.modes

    @property
    def max_levels(self) -> Mapping[str, int]:
        """Return the highest level of each node and input."""
        return MappingProxyType(self._record.max_levels)

    @property
    def labels(self) -> Mapping[str, str]:
        """Return the label of each node and input, which is its name if unique, or else its id."""
        return MappingProxyType(self._record.labels)

    @property
    def named_states(self) -> Mapping[str, Mapping[Any, Any]]:
        """Return the states that the file stores, by name.

        ``initial=`` takes one of them, or its name.
        """
        return self._record.named_states

    @property
    def perturbations(self) -> Mapping[str, Mapping[str, Any]]:
        """Return the mutants that the file stores, by name.

        ``fixed=`` takes one of them, or its name.
        """
        return perturbations_of(self._record.models)

    def attractors(
        self, where: str | None = None, *, mode: str | None = None, limit: int | None = None
    ) -> list[dict[str, Any]]:
        """Return the minimal trap spaces with every input at 0, as dicts for ``initial=``.

        Each holds at least one attractor, under any updating. Fixed points come first, and a node
        that keeps moving is ``"*"``, or a list of levels.

        Parameters
        ----------
        where
            An expression that must hold throughout.
        mode
            The subsystem. By default the first.
        limit
            Stop at so many. Without it, more than 10,000 are refused.

        Examples
        --------
        >>> from colomoto_sbcn import load
        >>> net = load({"Signal": "Signal", "A": "Signal & !B", "B": "A"})
        >>> net.attractors()
        [{'Signal': 0, 'A': 0, 'B': 0}, {'Signal': 1, 'A': '*', 'B': '*'}]
        """
        from ..model.attractors import attractors

        return attractors(self._record, where, mode, limit)

    def step(self, state: Any, inputs: Any = None, mode: str | None = None) -> dict[str, int]:
        """Return the synchronous successor of a state.

        Parameters
        ----------
        state
            A dict of levels, a list of the nodes that are on, or a string of levels.
        inputs
            A dict of levels, or a list of the inputs that are on. The rest are 0.
        mode
            The subsystem to run. Needed only if there are several.

        Examples
        --------
        >>> from colomoto_sbcn import load
        >>> net = load({"A": "!B", "B": "A"}, inhibit=["B"])
        >>> net.step("10"), net.step("10", ["B_off"])
        ({'A': 1, 'B': 1}, {'A': 1, 'B': 0})
        """
        record = self._record
        return record.step(record.states.state(state), record.read_choice(inputs, mode))

    def to_matrices(self) -> dict[str, algebra.DeltaMatrix]:
        """Return the transition matrix L of each mode, for a small network.

        As in Gao et al. 2020, indices start at 1 and high levels come first.

        Examples
        --------
        >>> from colomoto_sbcn import load
        >>> load({"x": "x & u"}, inputs=["u"]).to_matrices()
        {'default': δ2[1 2 2 2]}
        """
        return algebra.to_matrices(self._record)

    @staticmethod
    def from_matrices(matrices: Any, *, nodes: Any, inputs: Any = 0) -> "SwitchedNetwork":
        """Build the network that has these transition matrices.

        Parameters
        ----------
        matrices
            One matrix, a list, or a dict by mode. A matrix lists the row of each column, from 1.
        nodes, inputs
            Their number (named ``x1``... and ``u1``...), their names, or a dict of highest levels.

        Examples
        --------
        >>> SwitchedNetwork.from_matrices([[1, 2, 2, 2], [2, 1, 1, 1]], nodes=1, inputs=1)
        <SwitchedNetwork: 1 node; inputs: u1; modes: 1, 2>
        """
        return SwitchedNetwork(algebra.from_matrices(matrices, nodes, inputs))

    def to_unswitched(self, name: str = "sigma") -> "SwitchedNetwork":
        """Return the same dynamics with one mode, and the switch as a new first input.

        The input's highest level picks the first mode, so the one matrix is ``[L1, L2, ...]``.

        Parameters
        ----------
        name
            That of the new input.

        Examples
        --------
        >>> from colomoto_sbcn import example
        >>> example("example1").network.to_unswitched().inputs
        ('sigma', 'u')
        """
        if any(model.updates for model in self._record.models.values()):
            raise ModelError(
                "to_unswitched() would lose the updates of the population. For single cells, load "
                "the model with upp=False."
            )
        return SwitchedNetwork(algebra.to_unswitched(self._record, name))

    def __repr__(self) -> str:
        return printable(
            f"<SwitchedNetwork: {count_of(len(self.nodes), 'node')}; "
            f"inputs: {joined(self.inputs) or 'none'}"
            f"; modes: {joined(self.modes)}>"
        )

    def _repr_html_(self) -> str:
        from ..display.cards import network_sheet

        return as_html(network_sheet(self._record))


def network_record(network: SwitchedNetwork) -> Network:
    """Return the record behind a public network."""
    return network._record  # noqa: SLF001


@public
def load(
    model: Any = None,
    *,
    modes: Mapping[str, Any] | Iterable[PathLike] | None = None,
    inputs: Iterable[str] = (),
    inhibit: Iterable[str] = (),
    activate: Iterable[str] = (),
    fixed: Mapping[str, int] | str | Iterable[str] | None = None,
    reader: str | None = None,
    use_names: bool = False,
    cfg: PathLike | Mapping[str, float] | Sequence[PathLike | Mapping[str, float]] | None = None,
    drugs: Mapping[str, Mapping[str, int]] | None = None,
    upp: PathLike | Literal[False] | None = None,
) -> SwitchedNetwork:
    """Read a model, and say how it can be controlled.

    Parameters
    ----------
    model
        A path, a URL, rule text, a dict of rules, or an object of minibn, mpbn, PyBoolNet, bioLQM,
        GINsim, AEON or pyMaBoSS. A dict of models is taken as `modes`.
    modes
        In place of `model`: the switched subsystems, of which the controller picks one at each
        step. A dict of models by name, in which ``{"base": mode, "rules": {...}}`` is an earlier
        mode with some rules changed. Or a list of files, which gives the names.
    inputs
        Nodes that the controller sets at each step. They lose their rules and leave the state.
    inhibit, activate
        Nodes that get an input ``X_off`` or ``X_on``, which aims X at 0 or at its highest level.
    fixed
        Nodes to hold at a level, from the start. Or the name of one of the file's perturbations.
    reader
        Read files through ``"biolqm"``, ``"minibn"`` or ``"pyboolnet"``.
    use_names
        Replace ids such as ``S_48`` by the nodes' names, made into identifiers, where unique.
    cfg
        The ``.cfg`` file of a MaBoSS model, or a list of them, in which later settings win. By
        default, the one that is named like the ``.bnd``. A dict such as ``{"$k": 2}``, alone or in
        the list, changes parameters, and those that are derived from them.
    drugs
        Inputs with several targets, as in ``{"Lapatinib": {"EGFR": 0, "ERBB2": 0}}``. Each makes
        its targets aim at these levels. Two inputs that pull a node apart are never on together.
    upp
        The ``.upp`` file of an UPMaBoSS model, whose cells divide, die and signal to each other. By
        default, the one that is named like the ``.bnd``. With False, the model is of single cells.

    Raises
    ------
    ModelError
        With the file, the place and the cause.

    Examples
    --------
    >>> wild = {"A": "!B", "B": "A"}
    >>> load(modes={"wild": wild, "mutant": {"base": "wild", "rules": {"B": 0}}}, inhibit=["A"])
    <SwitchedNetwork: 2 nodes; inputs: A_off; modes: wild, mutant>
    """
    if model is None and modes is None:
        raise CallError("load() needs model= or modes=. See help(load).")
    if modes is not None:
        if model is not None:
            raise CallError("load() takes model or modes, not both. Make the model the first mode.")
        model = as_modes(modes)
    models, setup = read_source(with_records(model), reader, use_names, cfg, upp)
    added = Setup(
        as_names(inputs, "inputs"),
        as_names(inhibit, "inhibit"),
        as_names(activate, "activate"),
        read_fixed(models, fixed),
        read_drugs(drugs),
    )
    return SwitchedNetwork(build_network(models, setup.joined(added)))


def with_records(written: Any) -> Any:
    """Return what a user gave, with each public network replaced by its record."""

    def plain(value: Any) -> Any:
        return network_record(value) if isinstance(value, SwitchedNetwork) else value

    if lists_modes(written):
        return {mode: plain(value) for mode, value in written.items()}
    return plain(written)
