"""Hold the explored states of cells that divide and die.

A vector has the expected number of cells in each state, for each cell that lives at time 0. One
more entry stands for the dish itself, which neither grows nor dies, and pays the prices.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...engine.arrays import EPSILON, Flags, Floats, Grid, Longs
from ...engine.budget import Budget
from ...engine.mdp.growing import GrowingChains, Living
from ...engine.mdp.perron import settled_shares
from ...engine.mdp.transient import ActionChains, Span
from ...engine.runtime.clock import CLOCK
from ...explicit.mdp_exploration import MdpStateSpace
from ...logic.circuit import Atom
from ...model.culture import MOST_COUNT, too_many_cells
from ...model.problem import ControlProblem
from ...model.schedule import NOTHING, Dosing
from ...model.stating import no_living_cell
from ..exposure import modes_under, price_of
from .mixtures import Actions
from .states import MOST_COST, Member, holds_in

if TYPE_CHECKING:
    from .updated import UpdatedStates

_BEYOND_A_COUNT = 1e20
"""How far above the limit of a count the entries of a vector are still followed."""
_MOST_COUNT_WITH_CONSTRAINTS = 1e65


def explore_member(
    problem: ControlProblem, dosings: Sequence[Dosing], budget: Budget, *limits: float, **keys: Any
) -> Member:
    """Return the `Member` of a problem, of the kind that its cells need."""
    return (GrowingMember if problem.grows else Member)(problem, dosings, budget, *limits, **keys)


class _RatesOfGrowth:
    """Works out the rate of division less that of death, in each explored state."""

    def __init__(self, problem: ControlProblem, space: MdpStateSpace, actions: Actions) -> None:
        self._problem, self._space, self._actions = problem, space, actions
        self._known: dict[tuple[tuple[Atom, bool], ...], Floats] = {}

    def under(self, action: int) -> Floats:
        """Return the rates under an action, which may be a mixture of those that were explored."""
        system, explored = self._space.system, list(self._actions.explored)
        read = sorted({*system.circuit.support(system.growth.literals)} - {*system.state})
        rates = np.zeros(len(self._space.keys))
        for number, share in self._actions.parts[action]:
            for mode, chance in modes_under(self._problem, explored[number].mode).items():
                is_on = set(explored[number]._replace(mode=mode).atoms())
                own = self._with(tuple((atom, atom in is_on) for atom in read))
                rates += float(share) * chance * own
        return rates

    def _with(self, controls: tuple[tuple[Atom, bool], ...]) -> Floats:
        system, terms = self._space.system, self._space.system.growth.rates
        if not terms:
            return np.zeros(len(self._space.keys))
        if controls not in self._known:
            holds = holds_in(self._space, system, [own for own, _ in terms], dict(controls))
            self._known[controls] = holds @ np.array([float(rate) for _, rate in terms])
        return self._known[controls]


class GrowingMember(Member):
    """Holds the cells of one problem with division or death. There is only one kind of cell."""

    chains: GrowingChains
    updated: "UpdatedStates"
    """The moves and the updates, if the problem has those."""

    def _set_up(self, plain: ActionChains) -> None:
        # A broken constraint is told by the size of a product, which leaves less room for counts.
        if self.problem.constraint_names:
            self.most_count = _MOST_COUNT_WITH_CONSTRAINTS
        else:
            self.most_count, self._least_share = MOST_COUNT, 0.0
            self.most_cost = MOST_COUNT * _BEYOND_A_COUNT * 1e5
        growth = self.space.system.growth
        divides, dies = holds_in(self.space, self.space.system, [growth.divides, growth.dies], {}).T
        rates = _RatesOfGrowth(self.problem, self.space, self._numbered)
        self.living = Living(~dies, divides, rates.under)
        self._plain = plain
        ceiling = self.most_count * _BEYOND_A_COUNT
        self.chains = GrowingChains(plain, self.living, ceiling)
        if self._structure:
            with CLOCK.paused():  # SciPy is slow to import
                from .updated import UpdatedStates

            self.updated = UpdatedStates(self, self._structure, plain.budget)
            self.chains = self.updated.chains(plain, ceiling)
        self.size += 1
        self.end_costs = np.append(self.end_costs, float(self.problem.end_price))
        self._price_of = cache(partial(price_of, self.problem))
        is_alive = self.living.is_alive[: self.space.starts.count]
        if self.chances is not None:
            self.chances = self._of_the_living(self.chances * is_alive)

    def _of_the_living(self, counts: Floats) -> Floats:
        if not counts.any():
            raise no_living_cell(self.problem)
        return counts / counts.sum()  # type: ignore[no-any-return]

    @cached_property
    def usual_span(self) -> Span:
        """Return a time in which the cells neither grow nor shrink by very much."""
        if not self.chains.is_continuous:
            return Span(1)
        rates = sum(abs(rate) for _, rate in self.problem.growth.rates)
        weights = self.space.mdp.rows.weights
        return Span(4 / (max(float(rates), np.median(weights) if len(weights) else 0) or 1))

    def _settled(self, first: Floats, action: int) -> Floats:
        chain = self.chains.held(action)
        return settled_shares(
            lambda rows: chain.forward(rows, self.usual_span), first, self.chains.budget
        )

    def _precultured(self, first: Grid) -> Grid:
        # With constraints, every state that can be reached keeps a share, and the dead must not.
        origins = super()._precultured(first * self.living.is_alive) * self.living.is_alive
        counts = origins.sum(axis=1, keepdims=True)
        self._of_the_living(counts)
        if counts.max() > self.most_count:
            raise too_many_cells("preculture", self.most_count)
        return origins / np.where(counts > 0, counts, 1)  # type: ignore[no-any-return]

    @cached_property
    def is_dead(self) -> Flags:
        if self._origins is None:
            return ~self.living.is_alive[: self.space.starts.count]
        return self._origins.sum(axis=1) == 0  # type: ignore[no-any-return]

    def stopping_at_violations(self) -> Member:
        """Return one line of descent, which neither branches nor ends but by the event of death."""
        lineage, still = Member.__new__(Member), np.zeros(self.states)
        living = Living(self.living.is_alive, still > 0, lambda _: still)
        chains = GrowingChains(self._plain, living, MOST_COST)
        vars(lineage).update(vars(self), chains=chains, size=self.states)
        return lineage.stopping_at_violations()

    def each(
        self, advance: Callable[[Any, Grid], Grid], vectors: Grid, dosings: Longs, span: Span
    ) -> Grid:
        cells = super().each(advance, vectors[:, :-1], dosings, span)
        return np.column_stack([cells, vectors[:, -1] * math.exp(-span.decay * span.duration)])

    def paid(self, dosings: Longs, span: Span) -> Grid:
        return np.column_stack([super().paid(dosings, span), self._prices_over(dosings, span)])

    def _few_totals(self, values: Grid, dosings: Longs, span: Span, is_first: bool) -> Grid:
        cells = super()._few_totals(values[:, :-1], dosings, span, is_first)
        later = values[:, -1] * math.exp(-span.decay * span.duration)
        return np.column_stack([cells, later + self._prices_over(dosings, span)])

    def mean_prices(self, dosings: Longs, duration: float) -> Floats:
        """Return what the dish pays for each of `dosings` in a unit of time, or in a step."""
        if not self.problem.prices:  # then the dosings may be laws
            return np.zeros(len(dosings))
        distinct, places = np.unique(dosings, return_inverse=True)
        return np.array([self._price_of(self.dosings[own], duration) for own in distinct])[places]  # type: ignore[no-any-return]

    def _prices_over(self, dosings: Longs, span: Span) -> Floats:
        weight = self.problem.objective.weight_of(span.duration, self.chains.is_continuous)
        return weight * self.mean_prices(dosings, span.duration)

    def at_starts(self, values: Grid) -> Grid:
        return super().at_starts(values[:, :-1]) + values[:, -1:]  # type: ignore[no-any-return]

    def start_behind(self, values: Floats) -> Floats:
        return np.append(super().start_behind(values), 1.0)

    def relative_error_of(self, spans: Sequence[Span]) -> float:
        washout = self.problem.objective.washout
        spans = [*spans, Span(float(washout))] if washout else spans
        error = sum(self.chains.error(span) + 8 * EPSILON for span in spans)
        error += (self.size + 4 * len(self.space.system.state) + 32) * EPSILON
        return math.expm1(min(100, error + 2 * self.origin_error))

    def error_of(
        self, spans: Sequence[Span], largest_later: float | None = None, is_paid: bool = True
    ) -> float:
        """Bound what is not relative to the cost: if terms may cancel, or shares were raised."""
        problem, time = self.problem, float(self.problem.objective.end_time or 0)
        weights = [float(weight) for weight in problem.objective.terminal_cost.values()]
        weights += [time * float(weight) for _, weight in (*problem.terms, *problem.prices)]
        most = math.exp(min(self.chains.fastest_growth * time, math.log(self.chains.ceiling)))
        most *= float(sum(map(abs, weights))) * max(problem.network.max_levels.values())
        may_cancel = min(weights, default=0) < 0 < max(weights, default=0)
        share = may_cancel * self.relative_error_of(spans)
        return most * (share + self._least_share * self.size * len(spans))


class SparedMember(GrowingMember):
    """Holds cells whose cost is by how much their viability falls short of the least allowed.

    The cost of its problem must be the count at the end.
    """

    def __init__(
        self,
        problem: ControlProblem,
        dosings: Sequence[Dosing],
        budget: Budget,
        max_states: float,
        min_viability: float,
    ) -> None:
        super().__init__(problem, dosings, budget, max_states)
        self.end_costs = np.append(-self.end_costs[:-1], min_viability)

    @cached_property
    def _untreated(self) -> Floats:
        """Return the count from each start without treatment, or their mean for a distribution."""
        nothing = np.array([self.dosings.index(NOTHING)])
        span = self.span(self.problem.objective.horizon or 0)
        values = self.backward(self.terminal[0][np.newaxis], nothing, span)
        [counts] = -Member.at_starts(self, values[:, :-1])
        if self.chances is not None:
            counts = np.full(len(counts), counts @ self.chances)
        if counts.max() > self.most_count:
            raise too_many_cells("horizon", self.most_count)
        return counts  # type: ignore[no-any-return]

    def at_starts(self, values: Grid) -> Grid:
        counts, has_cells = Member.at_starts(self, values[:, :-1]), self._untreated > 0
        viabilities = -counts / np.where(has_cells, self._untreated, 1)
        return has_cells * (values[:, -1:] - viabilities)  # type: ignore[no-any-return]

    def start_behind(self, values: Floats) -> Floats:
        first = super().start_behind(values)
        first[:-1] /= self._untreated[0 if self.chances is not None else self.worst_start(values)]
        return first
