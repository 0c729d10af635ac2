"""Exchange models with pyMaBoSS and cmaboss, as the text of ``.bnd`` and ``.cfg`` files."""

import io
import shutil
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import LimitError, ModelError
from ..model.numbers import read_count
from ..model.rules import CfgFile, Model, UppFile
from ..readers.maboss.bnd import read_bnd
from ..readers.maboss.companions import NO_COMPANIONS, Companions
from .tools import require

if TYPE_CHECKING:
    from pandas import Series

_PROGRAMS = {64: "MaBoSS"} | {nodes: f"MaBoSS_{nodes}n" for nodes in (128, 256, 512, 1024)}
"""The program that pyMaBoSS calls, by the most nodes that it takes."""
_UPDATED = "UpdatePopulation"
_POPULATION = (
    "PopMaBoSS simulations are not read: here no rate counts cells one by one. "
    "Load the MaBoSS model of a single cell, with a .upp if its cells signal to each other."
)
_REFUSALS = {
    "Ensemble": (
        "a pyMaBoSS Ensemble holds many models, and load takes one. State the problem on "
        "load(ensemble.models_files[0]), and put it on all with "
        "Cohort.from_models(problem, ensemble.models_files). The ensemble's own starts and "
        "mutations are not in those files: give them as initial= and fixed=."
    ),
    "PopSimulation": _POPULATION,
    "cPopMaBoSSSimObject": _POPULATION,
}
"""Why an object is not read, by the name of its class."""


def recognises(thing: Any) -> bool:
    """Tell whether `thing` is a simulation of pyMaBoSS or of cmaboss, whether or not it is read."""
    others = (*_REFUSALS, _UPDATED)
    return any(hasattr(thing, "str_cfg") or name in others for name in _their_classes(thing))


def _their_classes(thing: Any) -> list[str]:
    """Return the names of the classes of pyMaBoSS and cmaboss that `thing` is an instance of."""
    kinds = type(thing).__mro__
    return [kind.__name__ for kind in kinds if kind.__module__.startswith(("maboss", "cmaboss"))]


def from_object(simulation: Any, source: str, given: Companions = NO_COMPANIONS) -> Model:
    """Convert a simulation to a model. The `given` files are read after its own settings."""
    for name in _their_classes(simulation):
        if name in _REFUSALS:
            raise ModelError(f"{source}: {_REFUSALS[name]}")
    if _UPDATED in _their_classes(simulation):
        upp = _upp_of(simulation, source) if given.upp is None else given.upp
        return from_object(simulation.model, source, given._replace(upp=upp))
    if given.upp and "Simulation" not in _their_classes(simulation):
        raise ModelError(
            f"{source}: cmaboss keeps the values of parameters, but not how the .cfg derives one "
            "from another, which updates must follow. Load the .bnd file itself, or a simulation "
            "made without cmaboss=True."
        )
    if hasattr(simulation, "str_bnd"):
        text = simulation.str_bnd()
    else:
        simulation.print_bnd(out=(written := io.StringIO()))
        text = written.getvalue()
    own = CfgFile(simulation.str_cfg(), f"{source} (as a .cfg)")
    model = read_bnd(text, f"{source} (as a .bnd)", [own, *given.cfg], given.upp)
    return replace(model, source=source)


def _upp_of(population: Any, source: str) -> UppFile:
    """Write out the updates of an ``UpdatePopulation``, with what was changed since it was made."""
    if population.previous_run or population.nodes_init:
        raise ModelError(
            f"{source}: previous_run and nodes_init are not read. Load the first simulation, and "
            "give the later treatment as a phase of a schedule, and any start as initial=."
        )
    statements = [
        f"death = {population.death_node or ''}",
        f"division = {population.division_node or ''}",
        *(f"{name} u= {formula}" for name, formula in population.update_var.items()),
        *(f"@{node} u= {formula}" for node, formula in population.nodes_formula.items()),
    ]
    if population.step_number != -1:
        statements.append(f"steps = {population.step_number}")
    text = "\n".join(statement.replace("\n", " ") for statement in statements)
    return UppFile(text, f"{source} (as a .upp)")


def program_for(nodes: int) -> str:
    """Return the name of the MaBoSS program for so many nodes, or raise `LimitError`."""
    if nodes > max(_PROGRAMS):
        raise LimitError(
            f"pyMaBoSS takes at most {max(_PROGRAMS):,} nodes, and the closed loop has {nodes:,}",
            remedy="Save it as .bnd, for a MaBoSS that is built for more nodes.",
        )
    return next(program for most, program in _PROGRAMS.items() if nodes <= most)


def to_object(bnd: str, cfg: str, program: str) -> Any:
    """Load the texts of a ``.bnd`` and a ``.cfg`` file as a pyMaBoSS simulation.

    It is of the plain kind if `program` is installed, since in older releases of pyMaBoSS only that
    kind has ``mutate``. Otherwise it uses cmaboss, the engine that pip installs.
    """
    maboss, needs_cmaboss = require("maboss"), shutil.which(program) is None
    if needs_cmaboss:
        require("cmaboss")
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "closed_loop.bnd"), Path(folder, "closed_loop.cfg")
        for path, text in zip(paths, (bnd, cfg), strict=True):
            path.write_text(text, encoding="utf-8")
        return maboss.load(*map(str, paths), cmaboss=needs_cmaboss)


class Phases(list[tuple[int | float, Any]]):
    """Holds a duration and a pyMaBoSS simulation for each phase of a schedule."""

    def __init__(
        self, phases: Iterable[tuple[int | float, Any]], bits: Mapping[str, Sequence[str]]
    ) -> None:
        """`bits` has MaBoSS's names for the levels of each node."""
        super().__init__(phases)
        self._bits = bits

    def run(self, runs: int = 10_000, seed: int = 0) -> "Series":
        """Run the phases in MaBoSS, each from the whole states in which the one before has ended.

        The result is the mean level of each node at the end, over so many `runs`.
        """
        from pandas import Series

        require("cmaboss")  # only through it does pyMaBoSS give the states at the very end
        runs, seed = read_count(runs, "runs", least=1), read_count(seed, "seed")
        shares: dict[frozenset[str], float] = {}
        for number, (_, phase) in enumerate(self):
            simulation = phase.copy()
            names = list(simulation.network.keys())
            if shares:
                starts = {tuple(int(name in on) for name in names): p for on, p in shares.items()}
                # pyMaBoSS wants plain levels for a single node, and tuples for several.
                if len(names) == 1:
                    simulation.network.set_istate(names[0], [starts.get((k,), 0) for k in (0, 1)])
                else:
                    simulation.network.set_istate(names, starts)
            simulation.network.set_output(names)
            own_seed = (seed * len(self) + number) % 2**31
            simulation.update_parameters(sample_count=runs, seed_pseudorandom=own_seed)
            last = simulation.run(cmaboss=True, only_final_state=True).get_last_states_probtraj()
            shares = {frozenset(state.split(" -- ")): p for state, p in last.iloc[-1].items()}
        levels = {
            node: sum(share * len(on.intersection(bits)) for on, share in shares.items())
            for node, bits in self._bits.items()
        }
        return Series(levels, name="final", dtype=float)
