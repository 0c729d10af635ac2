"""Short laws, improved by mutation and simulation."""

from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np

from ...bounds.flows import Flows
from ...engine.arrays import Floats
from ...engine.budget import Budget, TimeLimitError
from ...errors import LimitError
from ...logic.circuit import Atom
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ...policy.policy import RulePolicy
from .genomes import Genomes, PolicySpace
from .trials import RUNS, Trials

_POPULATION = 384
_PARENTS = 24
_MOST_CONSTANTS = 96
_TICKS = 160
_FINALISTS = 8
_FINAL_TRIALS = 2
_PRICE_OF_A_NAME = 4e-4
"""As a share of the span of the cost."""


class GeneticSearch:
    def __init__(
        self,
        problem: ControlProblem,
        flows: Flows,
        readable: Collection[Atom],
        choices: Sequence[Choice],
    ) -> None:
        self._network, self._choices = problem.network, choices
        self._space = PolicySpace(flows, readable)
        self._trials = Trials(problem, self._space)
        self._random = np.random.default_rng(0)
        self._price = _PRICE_OF_A_NAME * float(sum(abs(weight) for _, weight in flows.terms))
        self._parents: Genomes | None = None
        self._parent_costs = np.zeros(0)
        self._first_costs: list[float] = []
        self.constants: list[Choice] = []
        """Some constant treatments that broke no constraint, the best first."""
        self.ends: list[dict[Atom, bool]] = []
        """Some states in which the runs of good laws have ended."""
        self.stalled = 0
        """Generations since the best law last changed for the better."""

    def rank_constants(self, budget: Budget) -> None:
        """Where they are many, short trials leave the best for longer ones."""
        if self._space.is_empty:
            self.constants = list(self._choices)
        if self._space.is_empty or self._parents is not None:
            return
        while len(self._choices) > _MOST_CONSTANTS and len(self._first_costs) < len(self._choices):
            batch = self._space.constants(self._choices[len(self._first_costs) :][:_POPULATION])
            trial = self._trials.run(batch, _TICKS // 2, np.random.default_rng(0), budget)
            self._first_costs += trial.costs.tolist()
        kept = sorted({0, *np.argsort(self._first_costs, kind="stable")[:_MOST_CONSTANTS].tolist()})
        choices = [self._choices[c] for c in kept] if self._first_costs else self._choices
        constants = self._space.constants(choices)
        costs = self._select(
            np.concatenate([constants, self._space.sparing(constants)]), 2 * _TICKS, budget
        )
        order = np.argsort(costs[: len(constants)], kind="stable")
        self.constants = [choices[c] for c in order if costs[c] < np.inf]

    def generation(self, budget: Budget) -> None:
        budget.check()
        self.rank_constants(budget)
        if (parents := self._parents) is None:
            self.stalled += 1
            return
        random, count = self._random, _POPULATION - len(parents)
        children = parents[(random.random(count) ** 2 * len(parents)).astype(np.int64)]
        is_crossed = random.random(children.shape[:2]) < 0.15 * (random.random((count, 1)) < 0.3)
        children[is_crossed] = parents[random.integers(len(parents), size=count)][is_crossed]
        for chance in (1, 0.4, 0.2):
            is_mutated = random.random(count) < chance
            children[is_mutated] = self._space.mutated(children[is_mutated], random)
        costs = self._select(
            np.concatenate([parents, children, *map(self._space.shortened, parents[:3])]),
            _TICKS,
            budget,
        )
        has_gained = costs.min() < costs[: len(parents)].min() - 10 * self._price
        self.stalled = 0 if has_gained else self.stalled + 1

    def evolve(self, patience: int, budget: Budget, enough: float = -np.inf) -> list[RulePolicy]:
        """The best laws, once so many generations bring no gain, or one costs `enough`."""
        evolution, most_stalled = budget.portion(0.6 * budget.remaining), self.stalled + patience
        with suppress(LimitError):
            while self.stalled < most_stalled and self.least_cost > enough:
                self.generation(evolution)
        return self.best_policies(budget)

    def best_policies(self, budget: Budget) -> list[RulePolicy]:
        """The first few parents, in the order of as many longer trials as there is time for."""
        if (parents := self._parents) is None:
            return []
        parents, costs = parents[:_FINALISTS], [self._parent_costs[:_FINALISTS]]
        with suppress(TimeLimitError):
            for _ in range(_FINAL_TRIALS):
                costs.append(self._trials.run(parents, 2 * _TICKS, self._random, budget).costs)
        means = np.mean(costs[1:] or costs, axis=0)
        order = np.argsort(means + self._price * self._space.sizes(parents), kind="stable")
        return [self._space.policy(self._network, parents[p]) for p in order if means[p] < np.inf]

    @property
    def least_cost(self) -> float:
        return float(self._parent_costs.min(initial=np.inf))

    def _select(self, genomes: Genomes, ticks: int, budget: Budget) -> Floats:
        """Laws of the same cost on the same random numbers behave alike: the shortest is kept."""
        trial = self._trials.run(genomes, ticks, self._random, budget)
        order = np.argsort(trial.costs + self._price * self._space.sizes(genomes), kind="stable")
        best = order[np.sort(np.unique(trial.costs[order], return_index=True)[1])][:_PARENTS]
        self._parents, self._parent_costs = genomes[best], trial.costs[best]
        self.ends = [
            {bit: bool(words[policy] >> run & 1) for bit, words in trial.ends.items()}
            for policy in best
            for run in range(0, RUNS, 16)
        ]
        return trial.costs
