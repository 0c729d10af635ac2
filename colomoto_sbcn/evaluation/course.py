"""Follow the distribution of the cells forward in time exactly, and read their mean levels."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats, Grid, Longs, in_portions, unpack
from ..engine.mdp.transient import Span
from ..explicit.solution import Final, TimeCourse, doubt, tidy
from ..logic.circuit import Atom, Circuit, Evaluator, evaluate_rows
from ..model.rules import level_atoms
from ..model.stating import readouts
from ..policy.timeline import Stage
from ..system.system import TerminalCost
from .transient import TransientAnalysis

_BYTES_PER_MEAN = 120


class _Moment(NamedTuple):
    """Holds the cells at one time, in parts that each follow one action."""

    shares: Grid
    actions: Longs


class Course:
    """Follows the cells of an analysis from its start, or from the worst of a set.

    Its figures are the level of each node that has all its bits `watched` or constant, then each
    of the problem's `readouts`.
    """

    def __init__(
        self, analysis: TransientAnalysis, watched: Collection[Atom] | None = None
    ) -> None:
        self._analysis, self._member, problem = analysis, analysis.member, analysis.problem
        system, network, circuit = self._member.space.system, problem.network, Circuit()
        known = {
            *system.constants,
            *(set(system.state) & set(system.state if watched is None else watched)),
        }
        bits = {node: level_atoms(node, network.max_levels[node]) for node in network.nodes}
        self._nodes = [n for n, own in bits.items() if known.issuperset(own)]
        self._readouts = readouts(problem)
        literal_of = circuit.holding(system.constants)
        figures = [[*map(literal_of, bits[node])] for node in self._nodes]
        figures += [
            circuit.copy_from(problem.circuit, own, literal_of) for own in self._readouts.values()
        ]
        self._evaluate = Evaluator(circuit, [literal for own in figures for literal in own])
        self._figure_of = np.repeat(np.arange(len(figures)), [len(own) for own in figures])
        self._count, self._error = len(figures), 0.0
        inputs = network.inputs
        levels = [[*choice.spelled_out(inputs).inputs.values()] for choice in self._member.choices]
        self._doses = np.array(levels, np.float64).reshape(len(levels), len(inputs)).T

    def over_time(self, times: Sequence[float]) -> TimeCourse:
        """Return the means at some rising times. A stage counts from its first instant."""
        member, network = self._member, self._analysis.problem.network
        goes_on = np.ones(member.states)
        if self._analysis.problem.objective.stops_at_target:
            goes_on -= TerminalCost(member.space.system).at(member.space.keys).is_feasible
        means = np.zeros((self._count, len(times)))
        doses = np.zeros((len(network.inputs), len(times)))
        costs = np.zeros(len(times))
        for place, (moment, is_paid) in enumerate(self._moments(times)):
            means[:, place] = self._means(moment.shares.sum(axis=0))
            for action, shares in (
                zip(moment.actions.tolist(), moment.shares, strict=True) if is_paid else ()
            ):
                by_action = np.bincount(
                    member.chains.actions_of(action), shares * goes_on, len(member.choices)
                )
                doses[:, place] += self._doses @ by_action
                costs[place] += member.chains.held(action).costs @ shares
        names, means = [*self._nodes, *network.inputs], tidy(means)
        levels = dict(zip(names, [*means[: len(self._nodes)], *tidy(doses)], strict=True))
        read = dict(zip(self._readouts, means[len(self._nodes) :], strict=True))
        return TimeCourse(np.array(times), tidy(costs), levels, 0, read, self._errors(names))

    def final(self) -> Final:
        """Return the means at the end, or else in the long run, with those of the inputs."""
        timeline, inputs = self._analysis.timeline, self._analysis.problem.network.inputs
        if timeline.cycle and not timeline.ends_constant:
            means = self._periodic_means()
        else:
            doses = (
                dict(timeline.cycle[0].dosing.doses)
                if timeline.cycle and timeline.cycle[0].dosing
                else {}
            )
            means = np.append(
                self._means(self._last_distribution()), [float(doses.get(n, 0)) for n in inputs]
            )
        levels, read, given = np.split(tidy(means), [len(self._nodes), self._count])
        names = [*self._nodes, *inputs]
        by_name = dict(zip(names, [*levels.tolist(), *given.tolist()], strict=True))
        return Final(
            by_name, self._errors(names), dict(zip(self._readouts, read.tolist(), strict=True))
        )

    def _errors(self, names: list[str]) -> dict[str, float]:
        error = self._error * max(self._analysis.problem.network.max_levels.values())
        return dict.fromkeys(names if doubt(-error, error) else (), error)

    def _in_states(self, rows: slice) -> Grid:
        """Return whether each literal of the figures holds, in one row for each state."""
        space = self._member.space
        bits = unpack(space.keys[rows], len(space.system.state))
        return evaluate_rows(self._evaluate, space.system.state, bits).astype(np.float64)

    def _means(self, distribution: Floats) -> Floats:
        portions = in_portions(
            len(distribution), 9 * len(self._figure_of) + len(self._member.space.system.state)
        )
        shares = np.sum([distribution[rows] @ self._in_states(rows) for rows in portions], axis=0)
        return np.bincount(self._figure_of, shares, self._count).astype(np.float64)

    def _moments(self, times: Sequence[float]) -> Iterator[tuple[_Moment, bool]]:
        """Yield the cells at each of the `times`, and whether they are still being treated."""
        shares = self._analysis.first_shares().reshape(-1, self._member.states)
        now, waiting = 0.0, list(reversed(times))
        for end, stage in self._analysis.timeline.timed():
            moment = self._begun(shares, stage)
            while waiting and waiting[-1] < end:
                moment, now = self._advanced(moment, waiting[-1] - now), waiting.pop()
                yield moment, stage.is_paid
            if not waiting:
                return
            moment, now = self._advanced(moment, end - now), end
            shares = (
                moment.shares
                if stage.dosing is not None
                else moment.shares.sum(axis=0, keepdims=True)
            )
        yield from [(_Moment(shares, np.zeros(len(shares), np.int64)), False)] * len(waiting)

    def _begun(self, shares: Grid, stage: Stage) -> _Moment:
        """Part the cells by their action at the start of a stage."""
        number = self._analysis.dosing(stage)
        actions, chains = self._member.actions[number], self._member.chains
        if not chains.is_sampled(actions[0]):
            return _Moment(shares, actions)
        taken = np.unique(by_state := chains.actions_of(actions[0])).astype(np.int64)
        return _Moment(shares * (by_state == taken[:, np.newaxis]), taken)

    def _advanced(self, moment: _Moment, duration: float) -> _Moment:
        if duration <= 0:
            return moment
        # Times that differ only by rounding share their weights. That shifts them by far less than
        # the rounding of the steps in between.
        span, chains = Span(float(f"{duration:.15g}")), self._member.chains
        shares = chains.by_action(lambda chain, rows: chain.forward(rows, span), *moment, span)
        self._error += chains.error(span)
        return moment._replace(shares=shares)

    def _last_distribution(self) -> Floats:
        """Return where the cells are at the end, or in the long run of a constant last stage."""
        member, timeline = self._member, self._analysis.timeline
        [(moment, _)] = self._moments([float(sum(stage.duration for stage in timeline.once))])
        if not timeline.cycle:
            return moment.shares.sum(axis=0)  # type: ignore[no-any-return]
        limit = np.zeros(member.states)
        for action in np.unique(moment.actions).tolist():
            own = moment.shares[moment.actions == action].sum(axis=0)
            found = member.long_run(action)[0].distribution(own / own.sum())
            limit += own.sum() * found.shares
            self._error += own.sum() * found.error
        return limit

    def _periodic_means(self) -> Floats:
        analysis, member, cycle = self._analysis, self._member, self._analysis.timeline.cycle
        count = len(self._figure_of) + len(self._doses)
        member.chains.budget.reserve(
            _BYTES_PER_MEAN * count * member.size, "the long run of every node"
        )
        holds = np.tile(self._in_states(slice(None)).T, len(member.shares))

        def rewards(place: int) -> Grid:
            number, duration = analysis.dosing(cycle[place]), cycle[place].duration
            times = analysis.population.each(
                lambda holding, rows, span: holding.accumulated(rows, span),
                holds,
                np.full(len(holds), number),
                duration,
            )
            doses = [
                self._doses[:, member.chains.actions_of(a)] for a in member.actions[number].tolist()
            ]
            return np.vstack([times, float(duration) * np.hstack(doses)])

        periods = analysis.periods(max(1, count))
        means, error = (
            analysis.long_run(periods, periods.summed(rewards))
            if count
            else (np.zeros((0, member.size)), 0.0)
        )
        self._error += error + periods.error
        shares, doses = np.split(means @ analysis.first_shares(), [len(holds)])
        return np.append(np.bincount(self._figure_of, shares, self._count), doses)
