"""Follow the distribution of the cells forward in time exactly, and read their means."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ...engine.arrays import Floats, Grid, in_portions
from ...engine.mdp.transient import Span
from ...explicit.model import LongRun, phenotype_of
from ...explicit.solution import Phenotype, Readings, open_error, tidy, to_digits
from ...logic.circuit import Circuit, Evaluator
from ...model.culture import too_many_cells
from ...model.schedule import NOTHING, Dosing
from ...system.machines import control_bits
from ...system.system import TerminalCost, evaluate_keys
from ..cells import COST, FIRST_LEVEL, Cells, Figures, named
from ..experiment import Experiment
from ..exposure import aged, price_of
from ..treatment import Feedback, Stage
from .costs import ExploredProtocol, GrowingForEver

_BYTES_PER_MEAN = 120
_POINTS = 32


class ExploredCells(Cells):
    """Holds the cells of an explored protocol from its start, or from the worst of a set.

    With `nodes`, only their levels are read. One of `course`, `final` and `long_run` uses it up.
    """

    def __init__(self, explored: ExploredProtocol, nodes: Collection[str] | None = None) -> None:
        self._explored = explored
        self._member = member = explored.member
        circuit = Circuit()
        self._figures = figures = Figures(explored.problem, member.space.system, circuit, nodes)
        self._evaluator = Evaluator(circuit, [literal for literal, _ in figures.entries])
        self._columns = np.array([column for _, column in figures.entries], np.int64)
        self._doses = np.zeros((len(member.choices), figures.width))
        """The figures of the controls, under each action."""
        for atom, column in figures.controls:
            self._doses[:, column] += control_bits([atom], member.choices)[0]
        self._goes_on = np.ones(member.states)
        if explored.problem.objective.stops_at_target:
            self._goes_on -= TerminalCost(member.space.system).at(member.space.keys).is_feasible

        first = explored.first_shares()[: len(member.shares) * member.states]
        self._shares = first.reshape(-1, member.states)
        """The distribution, in parts that each follow one of `_actions`."""
        self._actions = np.zeros(len(self._shares), np.int64)
        self._error = member.origin_error
        self._given: Dosing | Feedback = NOTHING
        self._age = 0.0
        """The time since the stage began."""

    def give(self, stage: Stage) -> None:
        member, chains = self._member, self._member.chains
        self._given, self._age = self._explored.protocol.given[stage.arms[0]], 0.0
        if len(self._shares) > len(member.shares):
            self._shares = self._shares.sum(axis=0, keepdims=True)
        self._actions = member.actions[self._explored.numbers[stage.arms[0]]]
        if chains.is_sampled(self._actions[0]):  # the cells part by what the law gives them now
            by_state = chains.actions_of(self._actions[0])
            self._actions = np.unique(by_state).astype(np.int64)
            self._shares = self._shares * (by_state == self._actions[:, np.newaxis])

    def advance(self, duration: float, times: Sequence[float]) -> list[Floats]:
        observed, now = [], 0.0
        for time in times:
            self._forward(time - now)
            observed.append(self.observe())
            now = time
        self._forward(duration - now)
        return observed

    def _forward(self, duration: float) -> None:
        if duration > 0:
            # Times that differ only by rounding share their weights. That shifts them by far less
            # than the rounding of the steps in between.
            span, chains = Span(float(f"{duration:.15g}")), self._member.chains
            self._shares = chains.by_action(
                lambda chain, rows: chain.aged(self._age).forward(rows, span),
                self._shares,
                self._actions,
                span,
            )
            self._age += duration
            self._error += chains.error(span)

    def observe(self) -> Floats:
        member, distribution = self._member, self._shares.sum(axis=0)
        means = np.zeros(self._figures.width)
        for rows in in_portions(member.states, 9 * len(self._columns) + 64):
            np.add.at(means, self._columns, distribution[rows] @ self._literals_in(rows))
        for action, shares in zip(self._actions.tolist(), self._shares, strict=True):
            taken = member.chains.actions_of(action)
            means += np.bincount(taken, shares * self._goes_on, len(self._doses)) @ self._doses
            chain: Any = member.chains.transient(action).aged(self._age)
            means[COST] += chain.costs @ shares
        if not self._figures.cells:
            return tidy(means)  # type: ignore[no-any-return]
        if means[self._figures.cells] > member.most_count:
            raise too_many_cells("time", member.most_count)
        if isinstance(self._given, Dosing):
            means[COST] += price_of(member.problem, aged(member.problem, self._given, self._age))
        means[self._figures.cells] = to_digits(means[self._figures.cells], 11)
        return means

    def _literals_in(self, rows: slice) -> Grid:
        """Return whether each literal of the figures holds, in one row for each state."""
        space = self._member.space
        holds = evaluate_keys(self._evaluator, space.system.state, space.keys[rows])
        return holds.astype(np.float64)

    @property
    def _errors(self) -> Floats:
        error = self._error * max(self._explored.problem.network.max_levels.values())
        errors = np.full(self._figures.width, open_error(-error, error))
        if self._figures.cells:
            errors[self._figures.cells] *= self._shares.sum()
        return errors

    def course(self, times: Sequence[float]) -> Readings:
        """Return the means at some rising times."""
        means = Experiment(self._explored.protocol, self, times).course()
        return self._figures.course(times, means, self._errors, 0)

    def final(self) -> Readings:
        """Return the means when the protocol ends, or if it never does in the long run."""
        protocol = self._explored.protocol
        if protocol.cycle:
            found = self.long_run()
            return Readings(found.activity, found.errors, dict(found.readouts))
        Experiment(protocol, self).advance_to(protocol.duration)
        return self._figures.readings(self.observe(), self._errors)

    def long_run(self) -> Phenotype:
        """Return the long run of a protocol that never ends. If it has a period, without fates."""
        protocol, member = self._explored.protocol, self._member
        if isinstance(self._explored, GrowingForEver):
            return self._among_the_living(self._explored)
        if not protocol.ends_constant:
            return self._periodic_means()
        Experiment(protocol, self).advance_to(protocol.duration)
        parts, count = [], 0
        for action in np.unique(self._actions).tolist():
            own = self._shares[self._actions == action].sum(axis=0)
            shares, classes, error = member.long_run(action)[0].distribution(own / own.sum())
            states = np.flatnonzero(shares)
            numbers = count + np.unique(classes[states], return_inverse=True)[1]
            costs, taken = member.chains.held(action).costs, member.chains.actions_of(action)
            parts.append(
                (states, own.sum() * shares[states], numbers, costs[states], taken[states])
            )
            count = numbers.max() + 1
            self._error += own.sum() * error
        states, weights, classes, costs, taken = map(np.concatenate, zip(*parts, strict=True))
        atoms = member.problem.network.actions.atoms()
        controls = dict(zip(atoms, control_bits(atoms, member.choices)[:, taken], strict=True))
        long_run = LongRun(states, weights, classes.astype(np.int64), costs, self._error)
        space = member.space
        return phenotype_of(member.problem, space.system, space.keys[states], long_run, controls)

    def _periodic_means(self) -> Phenotype:
        explored, member, figures = self._explored, self._member, self._figures
        dosed = np.unique([COST, *(column for _, column in figures.controls)])
        columns = np.append(self._columns, dosed)
        size = _BYTES_PER_MEAN * len(columns) * member.size
        member.chains.budget.reserve(size, "the long run of every node")
        holds = np.tile(self._literals_in(slice(None)).T, len(member.shares))
        period = explored.stages(explored.protocol.cycle).rows(np.zeros(len(columns), np.int64))

        def rewards(stage: Stage) -> Grid:
            times = period.population.each(
                lambda transient, rows, span: transient.accumulated(rows, span),
                holds,
                stage.arms[: len(holds)],
                stage.duration,
            )
            actions = member.actions[stage.arms[0]].tolist()
            taken = np.concatenate([member.chains.actions_of(action) for action in actions])
            return np.vstack([times, float(stage.duration) * self._doses[:, dosed][taken].T])

        by_start, error = explored.long_run(period, period.summed(rewards))
        self._error += error + period.error
        means = tidy(np.bincount(columns, by_start @ explored.first_shares(), figures.width))
        return self._phenotype_with(means)

    def _among_the_living(self, explored: GrowingForEver) -> Phenotype:
        """Average over a period. In time, the error is what half as many points would change."""
        protocol, figures = explored.protocol, self._figures
        self._shares = explored.settled()[np.newaxis]
        sums = np.zeros((2, figures.width))
        for stage in protocol.cycle:
            times, weights = _points_in(stage, self._member.chains.is_continuous)
            self.give(stage)
            if protocol.ends_constant:
                sums += protocol.period * figures.of_the_living(self.observe())
            else:
                observed = np.array(self.advance(float(stage.duration), times))
                sums += weights @ figures.of_the_living(observed)
        means, rougher = tidy(sums / protocol.period)
        self._error += float(abs(means - rougher)[FIRST_LEVEL : figures.cells].max(initial=0))
        means[figures.cells] = 1
        return self._phenotype_with(means)

    def _phenotype_with(self, means: Floats) -> Phenotype:
        levels, errors, readouts, *_ = self._figures.readings(means, self._errors)
        time_on, bound = named(self._figures.in_use, means.tolist()), float(self._errors[0])
        return Phenotype(levels, time_on, (), errors, error_bound=bound, readouts=readouts)


def _points_in(stage: Stage, is_continuous: bool) -> tuple[list[float], Grid]:
    """Return times in a stage, with their weights in a finer and in a rougher integral over it."""
    duration = float(stage.duration)
    if not is_continuous:
        return np.arange(duration).tolist(), np.ones((2, int(duration)))
    rules = [np.polynomial.legendre.leggauss(count) for count in (_POINTS, _POINTS // 2)]
    points = np.concatenate([rules[0][0], rules[1][0]])
    weights = np.zeros((2, len(points)))
    weights[0, :_POINTS], weights[1, _POINTS:] = rules[0][1], rules[1][1]
    order = np.argsort(points)
    return (duration * (points[order] + 1) / 2).tolist(), duration / 2 * weights[:, order]
