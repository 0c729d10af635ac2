"""Follows a UPMaBoSS population over all states with dense matrices, without the package.

Each model is written twice: as the text of its three files, and as Python functions.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm


@dataclass(frozen=True)
class Model:
    bnd: str
    upp: str
    rates: Callable
    """From a cell with its inputs, and the parameters, to each node's rates up and down."""
    start: dict
    """The probability that each node starts on."""
    parameters: dict
    update: Callable = lambda old, share, count: {}
    """From the parameters, the shares and the count to the parameters that change."""
    redraw: Callable = lambda new, share, count: {}
    """From the same to the probabilities of the nodes that are drawn anew."""
    derived: str = ""
    drugs: dict = field(default_factory=dict)
    """For each drug, its node and the rates up and down that it gives it."""
    death: str | None = "Death"
    division: str | None = "Division"
    max_time: float = 0.5
    time_tick: float = 0.1
    steps: int = 6

    def save(self, folder, name="dish"):
        settings = [f"${key} = {value};" for key, value in self.parameters.items()]
        settings += [self.derived, f"max_time = {self.max_time}; time_tick = {self.time_tick};"]
        settings += [f"[{n}].istate = {1 - on:g} [0], {on:g} [1];" for n, on in self.start.items()]
        fates = {"death": self.death, "division": self.division, "steps": self.steps}
        lines = [self.upp, *(f"{key} = {value};" for key, value in fates.items() if value)]
        (folder / f"{name}.bnd").write_text(self.bnd)
        (folder / f"{name}.cfg").write_text("\n".join([*settings, "Toxin.istate = 0;\n"]))
        (folder / f"{name}.upp").write_text("\n".join(lines) + "\n")
        return folder / f"{name}.bnd"

    def but(self, **parameters):
        return replace(self, parameters=self.parameters | parameters)


def occupancy(drug, concentration):
    if "ec50" in drug:
        power = (concentration / drug["ec50"]) ** drug.get("hill", 1)
        concentration = power / (1 + power)
    return drug.get("max_effect", 1) * concentration


class Dish:
    """The expected cells in each state, and beside them one line of descent that never divides."""

    def __init__(self, model, pharmacology=None, forbidden=lambda cell: False):
        self.model, self.pharmacology = model, pharmacology or {}
        self.nodes = list(model.start)
        states = list(itertools.product((0, 1), repeat=len(self.nodes)))
        self.levels = np.array(states)
        self.states = [dict(zip(self.nodes, state, strict=True)) for state in states]
        self.is_forbidden = self.where(forbidden) > 0
        on = np.array(list(model.start.values()))
        self.cells = np.where(self.levels, on, 1 - on).prod(axis=1)
        self.line, self.violation = self.cells.copy(), 0.0
        self.parameters, self.left = dict(model.parameters), {}

    def where(self, function):
        return np.array([float(function(SimpleNamespace(**state))) for state in self.states])

    def bit(self, node):
        return 1 << (len(self.nodes) - 1 - self.nodes.index(node))

    def share(self, **levels):
        holds = [all(state[node] == on for node, on in levels.items()) for state in self.states]
        return self.cells[holds].sum() / self.cells.sum()

    def moves(self, on):
        """The rates between the states, while these inputs are on."""
        moves = np.zeros((len(self.states), len(self.states)))
        for number, state in enumerate(self.states):
            cell = SimpleNamespace(**state, Toxin="Toxin" in on)
            rates = self.model.rates(cell, SimpleNamespace(**self.parameters))
            rates |= dict(self.model.drugs[name] for name in on if name in self.model.drugs)
            for node, pair in rates.items():
                moves[number, number ^ self.bit(node)] = pair[state[node]]
        return moves

    def run(self, doses):
        """The matrices that take the cells, and the line, to where they stop."""
        names = sorted({*doses, *self.left})
        cases = [on for k in range(len(names) + 1) for on in itertools.combinations(names, k)]
        moves = [self.moves(on) for on in cases]
        # A move at once leads straight on, wherever a cell comes to its state.
        is_instant = np.isinf(moves[0])
        jump = np.where(is_instant.any(axis=1, keepdims=True), is_instant, np.eye(len(is_instant)))
        jump = np.linalg.matrix_power(jump, len(self.nodes))
        moves = [np.where(np.isinf(own), 0, own) @ jump for own in moves]

        def concentration(name, time):
            half_life = self.pharmacology.get(name, {}).get("half_life")
            left = self.left.get(name, 0) * 0.5 ** (time / half_life) if half_life else 0
            return max(doses.get(name, 0), left)

        def generator(time, absorbs):
            on = {n: occupancy(self.pharmacology.get(n, {}), concentration(n, time)) for n in names}
            weights = [math.prod(on[n] if n in case else 1 - on[n] for n in on) for case in cases]
            mean = np.tensordot(weights, moves, 1) * ~absorbs[:, None]
            return mean - np.diag(mean.sum(axis=1))

        falls = any(concentration(name, 0) > doses.get(name, 0) for name in names)
        stop = self.integrated if falls else self.exponentiated
        of_cells = stop(lambda time: generator(time, np.zeros_like(self.is_forbidden)))
        of_line = of_cells
        if self.is_forbidden.any():
            of_line = stop(lambda time: generator(time, self.is_forbidden))
        self.left = {name: concentration(name, self.model.max_time) for name in names}
        return jump @ of_cells, jump @ of_line

    def exponentiated(self, generator):
        rates, size, tick = generator(0), len(self.states), self.model.time_tick
        block = np.block([[rates, np.eye(size)], [np.zeros((size, 2 * size))]])
        return expm(rates * (self.model.max_time - tick)) @ expm(block * tick)[:size, size:] / tick

    def integrated(self, generator):
        size, end, tick = len(self.states), self.model.max_time, self.model.time_tick

        def slope(time, both):
            now = both[: size * size].reshape(size, size)
            return np.concatenate([now @ generator(time), now]).ravel()

        start = np.concatenate([np.eye(size), np.zeros((size, size))]).ravel()
        path = solve_ivp(slope, (0, end), start, t_eval=[end - tick, end], rtol=1e-10, atol=1e-13)
        return (path.y[size * size :, 1] - path.y[size * size :, 0]).reshape(size, size) / tick

    def redrawn(self, vector, node, probability):
        is_on = self.levels[:, self.nodes.index(node)]
        either = vector + vector[np.arange(len(vector)) ^ self.bit(node)]
        return either * np.where(is_on, probability, 1 - probability)

    def step(self, doses):
        """`doses` may be a law, which gives each cell its doses as the step starts."""
        model = self.model
        if callable(doses):
            each = [self.run(doses(SimpleNamespace(**state))) for state in self.states]
            of_cells, of_line = np.einsum("swst->wst", np.array(each))
        else:
            of_cells, of_line = self.run(doses)
        self.cells, self.line = self.cells @ of_cells, self.line @ of_line
        self.count_violations()
        if model.death:
            lives = 1 - self.levels[:, self.nodes.index(model.death)]
            self.cells, self.line = self.cells * lives, self.line * lives
        if model.division:
            self.cells = self.cells * (1 + self.levels[:, self.nodes.index(model.division)])
            self.set(model.division, 0)
        known = self.share, self.cells.sum()
        self.parameters |= model.update(SimpleNamespace(**self.parameters), *known)
        for node, probability in model.redraw(SimpleNamespace(**self.parameters), *known).items():
            self.set(node, min(1, max(0, probability)))
        self.count_violations()

    def set(self, node, probability):
        self.cells = self.redrawn(self.cells, node, probability)
        self.line = self.redrawn(self.line, node, probability)

    def count_violations(self):
        self.violation += self.line[self.is_forbidden].sum()
        self.line = self.line * ~self.is_forbidden


def follow(
    model,
    doses,
    *,
    preculture=0,
    washout=0,
    cost=lambda cell: 0,
    prices=None,
    terminal_cost=lambda cell: 1,
    discount=1,
    **keys,
):
    """What becomes of a dish that gets `doses`: a dict for each step. Times count steps.

    The entry "mode" of such a dict has parameters that hold for that step.
    """
    dish, rows, total = Dish(model, **keys), [], 0.0
    for _ in range(preculture):
        dish.step({})
    seeded, span = dish.cells.sum(), model.max_time
    weight = span if discount == 1 else (discount**span - 1) / math.log(discount)

    def read():
        rows.append([dish.cells.sum() / seeded, *(dish.cells @ dish.levels / dish.cells.sum())])

    read()
    for step, given in enumerate([*doses, *[{}] * washout]):
        given = dict(given)
        dish.parameters |= given.pop("mode", {})
        if step < len(doses):
            paid = dish.cells @ dish.where(cost) / seeded
            for name, price in (prices or {}).items():
                paid += price * occupancy(dish.pharmacology.get(name, {}), given.get(name, 0))
            total += discount ** (step * span) * weight * paid
        dish.step(given)
        read()
    total += discount ** (len(doses) * span) * dish.cells @ dish.where(terminal_cost) / seeded
    course = dict(zip(["cells", *dish.nodes], np.transpose(rows), strict=True))
    return SimpleNamespace(cost=total, cells=rows[-1][0], course=course, violation=dish.violation)


_BND = """
Node Toxin { rate_up = 0; rate_down = 0; }
Node Signal { rate_up = 0.6; rate_down = Shield ? 0.9 : 0.2; }
Node Shield { rate_up = $sensed; rate_down = Signal ? 0.1 : 0.7; }
Node Division { rate_up = (Shield & !Toxin) ? 0.5 : 0.1; rate_down = 0; }
Node Death { rate_up = (Toxin & !Shield) ? $kill : (Signal ? 0.05 : 0.15); rate_down = 0; }
"""


def _rates(cell, known):
    dying = known.kill if cell.Toxin and not cell.Shield else 0.05 if cell.Signal else 0.15
    return {
        "Signal": (0.6, 0.9 if cell.Shield else 0.2),
        "Shield": (known.gain * known.secreted + 0.1, 0.1 if cell.Signal else 0.7),
        "Division": (0.5 if cell.Shield and not cell.Toxin else 0.1, 0),
        "Death": (dying, 0),
    }


UNCOUPLED = Model(
    _BND,
    upp="",
    rates=_rates,
    start={"Signal": 0.25, "Shield": 0.5, "Division": 0, "Death": 0},
    parameters={"gain": 3, "secreted": 0.05, "kill": 1.2},
    derived="$sensed = $gain * $secreted + 0.1;",
    drugs={"Signal_off": ("Signal", (0, 0.9)), "Shield_off": ("Shield", (0, 0.7))},
)
COUPLED = replace(
    UNCOUPLED,
    upp="$secreted u= p[(Signal,Shield) = (1,0)];",
    update=lambda old, share, count: {"secreted": share(Signal=1, Shield=0)},
)


def _with_a_reset(text, rate):
    """A cell loses its signal at this rate once it is bound to divide."""

    def rates(cell, known):
        usual = _rates(cell, known)
        return usual | {"Signal": (0, rate) if cell.Division else usual["Signal"]}

    bnd = _BND.replace(
        "0.6; rate_down = Shield ? 0.9 : 0.2",
        f"Division ? 0 : 0.6; rate_down = Division ? {text} : (Shield ? 0.9 : 0.2)",
    )
    return replace(COUPLED, bnd=bnd, rates=rates)


MODELS = {
    "uncoupled": UNCOUPLED,
    "coupled": COUPLED,
    "only death": replace(COUPLED, division=None),
    "only division": replace(COUPLED, death=None),
    "neither": replace(COUPLED, death=None, division=None),
    "one tick": replace(COUPLED, time_tick=0.5),
    "memory": replace(
        COUPLED,
        upp="$secreted u= 0.5 * $secreted + p[(Signal) = 1];\n$kill u= 2 * $secreted;",
        update=lambda old, share, count: {
            "secreted": 0.5 * old.secreted + share(Signal=1),
            "kill": old.secreted + 2 * share(Signal=1),
        },
    ),
    "crowding": replace(
        COUPLED,
        upp="$secreted u= #pop_ratio * p[(Signal) = (1)];",
        update=lambda old, share, count: {"secreted": count * share(Signal=1)},
    ),
    "constant redraw": replace(
        UNCOUPLED, upp="@Signal u= 0.3;", redraw=lambda new, share, count: {"Signal": 0.3}
    ),
    "coupled redraw": replace(
        COUPLED,
        upp=f"{COUPLED.upp}\n@Signal u= 2.6 - 3 * p[(Shield) = (1)];",
        redraw=lambda new, share, count: {"Signal": 2.6 - 3 * share(Shield=1)},
    ),
    "at once": _with_a_reset("1E+300", math.inf),
    "stiff": _with_a_reset("1E+6", 1e6),
}
