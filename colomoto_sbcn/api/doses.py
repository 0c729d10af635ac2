"""Give the response to the doses of one drug or two, as a table."""

import math
import sys
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from ..advice import call, either
from ..analysis.doses import (
    SCORE,
    SHARE,
    Axis,
    Readout,
    Response,
    axis_of_cases,
    axis_of_shares,
    doses_around,
)
from ..display.progress import Progress
from ..display.wording import weighted_sum, when_read
from ..errors import ProblemError, errors_at, joined, shorten
from ..evaluation.outcome import Settings
from ..explicit.solution import read_method
from ..model.arguments import as_float, is_listing, items_of
from ..model.cohort import Members
from ..model.culture import CELLS
from ..model.network import Network, as_names, input_named
from ..model.numbers import read_count, read_weights
from ..model.problem import ControlProblem
from ..model.schedule import checked_dose, read_dose, require_schedules, shared_unit
from ..model.stating import level_named_by, readouts
from .calls import public
from .cohort import Cohort, members_record
from .evaluate import read_effort
from .limits import limited
from .problem import Problem

if TYPE_CHECKING:
    from .dose_table import DoseTable

MAX_DOSES = 1000
_USUAL_SHARES = (0, 0.2, 0.4, 0.6, 0.8, 1)
_USUAL_RUNS = 20_000
_BYTES_PER_ROW = 100

Weights = dict[str, Fraction]


@public
def dose_response(
    problem: Problem | Cohort,
    drugs: str | Iterable[str],
    *,
    doses: Iterable[float] | Mapping[str, Iterable[float]] | None = None,
    readout: str | Mapping[str, Any] | None = None,
    method: str = "auto",
    runs: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    memory_limit: int | str | None = None,
    progress: Progress = None,
) -> "DoseTable":
    """Tabulate the share of cells with a phenotype, at each dose of one drug or of two.

    The doses are held from the start. The share is read after the horizon and the washout, or
    without a horizon in the long run. The problem's costs, constraints and `max_active` play no
    part.

    Parameters
    ----------
    problem
        It needs one start, or a distribution. For a `Cohort`, the share is the weighted mean.
    drugs
        One input, or a list of two.
    doses
        One list, or a dict with a list for each drug. For a drug with an ``ec50`` they are
        concentrations, by default 0 and a log series around it. Otherwise they go from 0 to 1, by
        default in steps of 0.2. Without `pharmacology` each is the share of the cells in which the
        drug acts, and with growth 0 or 1.
    readout
        An expression for the cells that the drugs should make fewer, such as ``"Proliferation"``
        or ``"!Apoptosis & !Necrosis"``, or a dict of weights like `terminal_cost`. By default, the
        one phenotype that the problem charges for, or with growth the living cells.
    method, seed, time_limit, memory_limit, progress
        As for `evaluate`.
    runs
        How many cells to simulate with and without each drug, if any are. By default 20,000.

    Returns
    -------
    pandas.DataFrame
        One row for each dose or pair of doses, with ``plot()``. It has the ``share``, and the
        ``effect``: 1 minus its ratio to the untreated share. Two drugs have a ``bliss_excess``,
        which is above 0 if they do more together than independent drugs would. For a cohort it is
        the mean of the members' own. Their ``hsa_excess`` is by how much they leave less than the
        better one alone. Each figure is followed by its standard error. With growth there are
        ``cells``, ``viability`` and ``gr``, and a ``share`` of the living only for a `readout`.
        A dict of weights gives a ``score`` in place of the share. Drugs with a `pharmacology` are
        in the table's ``ic50`` and ``gr50``.

    Examples
    --------
    >>> from colomoto_sbcn import load
    >>> net = load({"A": "1", "B": "1", "Growth": "A | B"}, inhibit=["A", "B"])
    >>> problem = Problem(net, initial=[], horizon=5, terminal_cost={"Growth": 1})
    >>> table = dose_response(problem, ["A_off", "B_off"], doses=[0.5, 1])
    >>> table[["A_off", "B_off", "share", "bliss_excess"]]
       A_off  B_off  share  bliss_excess
    0    0.5    0.5   0.75          0.25
    1    0.5    1.0   0.50          0.50
    2    1.0    0.5   0.50          0.50
    3    1.0    1.0   0.00          1.00
    """
    from .dose_table import dose_table

    given, seed, method = members_record(problem), read_count(seed, "seed"), read_method(method)
    for member, record in enumerate(given.problems):
        with given.errors_of(member):
            _check_problem(record)
    network, readout = given.first.network, _read_readout(given.first, readout)
    names = _read_drugs(network, drugs)
    by_drug = _doses_by_drug(network, names, doses)
    axes = [_axis(given, drug, by_drug.get(drug)) for drug in names]
    with errors_at("readout"):
        members = members_record(problem.replace(**_keys_for(given.first, readout)))
        _check_terms(members, readout)
    effort = read_effort(runs, max(256, _USUAL_RUNS // len(members)))
    with limited(time_limit, memory_limit, progress) as budget:
        count = math.prod(len(axis.doses) for axis in axes)
        budget.reserve(count * _BYTES_PER_ROW, f"a table of {count:,} doses")
        settings = Settings(seed, method, effort, all_nodes=False)
        response = Response(members, axes, _kind_of(given.first, readout), settings, budget)
    text = readout if isinstance(readout, str) else weighted_sum(readout)
    return dose_table(network.labels, axes, response, text, when_read(given.first))


def _doses_by_drug(network: Network, drugs: list[str], written: Any) -> dict[str, Any]:
    if not isinstance(written, Mapping):
        return dict.fromkeys(drugs, written)
    with errors_at("doses"):
        by_drug = {input_named(network, name): own for name, own in written.items()}
        others = [network.labels[name] for name in by_drug if name not in drugs]
        if others:
            raise ProblemError(f'"{others[0]}" is not among the drugs')
    return by_drug


def _axis(members: Members, drug: str, written: Any) -> Axis:
    """Return the doses of a drug, which every member must be able to take."""
    graded = [own.pharmacology[drug] for own in members.problems if drug in own.pharmacology]
    ec50s = [float(own.ec50) for own in graded if own.ec50]
    if written is None and ec50s:
        written = doses_around(ec50s)
    elif written is None:
        written = (0, 1) if members.first.grows and not graded else _USUAL_SHARES
    numbers = _read_doses(written, are_concentrations=bool(ec50s))
    if not (graded or members.first.grows):
        return axis_of_shares(drug, numbers)
    with errors_at("doses"):
        doses = [read_dose(number, drug) for number in numbers]
        for member, problem in enumerate(members.problems):
            with members.errors_of(member):
                for dose in doses:
                    checked_dose(problem, drug, dose)
    unit = shared_unit(members.problems, drug)
    return axis_of_cases(drug, doses)._replace(unit=unit, is_graded=bool(graded))


def _check_problem(problem: ControlProblem) -> None:
    require_schedules(problem.with_objective(target=None), "dose_response")
    if problem.is_growth_rate:
        raise ProblemError(
            "dose_response counts the cells at a set time: give the problem a horizon"
        )
    if problem.initial_count > 1 and not problem.distribution:
        raise ProblemError(
            "dose_response gives shares of a dish, which a set of starts does not define. Give one "
            'start, or "random" ones.'
        )


def _keys_for(problem: ControlProblem, readout: str | Weights) -> dict[str, Any]:
    """Return the keywords under which a problem's cost is the `readout`."""
    share = {readout: 1} if isinstance(readout, str) else readout
    is_timed = bool(problem.objective.horizon)
    keys: dict[str, Any] = dict.fromkeys(("max_active", "target", "discount", "sensors"))
    keys |= {"cost": {} if is_timed else share, "terminal_cost": share if is_timed else None}
    return keys | {"constraints": ()}


def _check_terms(members: Members, readout: str | Weights) -> None:
    for problem in members.problems:
        known = readouts(problem)
        for text in [readout] if isinstance(readout, str) else readout:
            if text not in known and not (problem.grows and text == CELLS):
                raise ProblemError(f'"{shorten(text)}" must read some nodes, and no input')


def _kind_of(problem: ControlProblem, readout: str | Weights) -> Readout:
    if isinstance(readout, str):
        return Readout(CELLS if problem.grows and readout == CELLS else SHARE)
    network, least = problem.network, 0.0
    for text, weight in readout.items():
        node = level_named_by(text, network.names)
        top = 1 if node is None else network.max_levels[network.names.find(node)]
        least += top * min(0, float(weight))
    # A sum over cells that divide has no least value, if some of them count against it.
    return Readout(SCORE, math.nan if problem.grows and least else least)


def _read_readout(problem: ControlProblem, written: object) -> str | Weights:
    if isinstance(written, Mapping):
        table = read_weights(written, "readout")
        if not any(table.values()):
            raise ProblemError("readout needs a weight that is not 0")
        return table
    if written is not None and not isinstance(written, str):
        raise ProblemError(
            f"readout must be an expression or a dict of weights, not {shorten(repr(written))}"
        )
    updates = problem.updates
    only_signals = updates and not (updates.death or updates.division or problem.cost_is_count)
    if written is None and problem.grows and not only_signals:
        return CELLS
    weights = problem.objective.terminal_cost or problem.cost
    if written is None and len(known := list(readouts(problem))) != 1:
        example = either(
            python='readout="Proliferation", or give a dict of weights',
            command="--readout Proliferation, or give weights as in --readout Growth=1 Death=-1",
        )
        raise ProblemError(
            f"the problem charges for {joined(known) or 'no phenotype'}. Say which cells to count, "
            f"as in {example}."
        )
    text = known[0] if written is None else written
    if level_named_by(text, problem.network.names) is not None:
        raise ProblemError(f'"{text}" is no share of the cells. Give a readout such as "X >= 1".')
    is_wanted = written is None and isinstance(weights, Mapping) and weights[text] < 0
    return f"!({text})" if is_wanted else text


def _read_drugs(network: Network, written: object) -> list[str]:
    with errors_at("drugs"):
        drugs = [input_named(network, name) for name in as_names(written, "it", ProblemError)]
        if len(drugs) not in (1, 2) or len(set(drugs)) < len(drugs):
            raise ProblemError("give one input, or two different ones")
        if graded := [drug for drug in drugs if network.max_levels[drug] > 1]:
            raise ProblemError(
                f'"{graded[0]}" has levels, not doses. Use {call("evaluate")} on each level.'
            )
        if clash := network.clash_among(drugs):
            raise ProblemError(clash)
    return drugs


def _read_doses(written: Any, are_concentrations: bool) -> list[float]:
    is_list = is_listing(written) and not isinstance(written, str | bytes | Mapping)
    doses = [as_float(dose) for dose in items_of(written, "doses", MAX_DOSES)] if is_list else []
    top = sys.float_info.max if are_concentrations else 1
    if not doses or not all(0 <= dose <= top for dose in doses):
        kind = "concentrations of 0 or more" if are_concentrations else "numbers from 0 to 1"
        advice = "" if are_concentrations else ". For concentrations, give the drug an ec50."
        raise ProblemError(f"doses must be a list of {kind}, not {shorten(repr(written))}{advice}")
    return sorted(set(doses))
