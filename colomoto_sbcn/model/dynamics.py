"""Read a problem's dynamics: its updating, rates, random switching, disturbances and noise."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from ..advice import either
from ..errors import ProblemError, unknown
from .network import Network
from .numbers import read_probability, read_rate, summing_to_one

SYNCHRONOUS, ASYNCHRONOUS = UPDATINGS = ("synchronous", "asynchronous")
DYNAMICS_KEYS = ("updating", "rates", "switching", "disturbances", "noise")


@dataclass(frozen=True)
class Dynamics:
    """Holds the settings that, with the rules and the controller's action, determine a step."""

    updating: str = SYNCHRONOUS
    rates: Mapping[str, tuple[Fraction, Fraction]] = field(default_factory=dict)
    """The rates up and down, by node."""
    switching: Mapping[str, Fraction] = field(default_factory=dict)
    """The probability of each mode that may be drawn. It is empty if the controller chooses."""
    disturbances: Mapping[str, Fraction] = field(default_factory=dict)
    """The probability that each disturbed node aims at level 1 rather than 0."""
    noise: Fraction = Fraction(0)
    """The probability of a flip in a synchronous step, or its rate under asynchronous updating."""
    node_noise: Mapping[str, tuple[Fraction, Fraction]] = field(default_factory=dict)
    """The rates at which a Boolean node flips up and down whatever its rule, on top of `noise`."""
    noiseless: frozenset[str] = frozenset()
    """The nodes that the model's file exempts from its own noise."""
    update_period: Fraction | None = None
    """The time from one update of the population to the next, in a UPMaBoSS model."""

    @property
    def is_asynchronous(self) -> bool:
        """Tell whether nodes are updated one at a time."""
        return self.updating == ASYNCHRONOUS

    @property
    def has_noise(self) -> bool:
        """Tell whether any node can flip whatever its rule."""
        return bool(self.noise) or any(map(any, self.node_noise.values()))


def read_dynamics(
    network: Network,
    updating: object = None,
    rates: object = None,
    switching: object = None,
    disturbances: object = None,
    noise: object = None,
) -> Dynamics:
    """Read and check the dynamics as users write them.

    If `updating` or `noise` is None, the model's file decides; if that is silent, updating is
    synchronous and there is no noise. For the other arguments, None means that none are given.
    """
    if updating is None:
        _check_time_is_continuous(network)
        updating = _default(network, "updating", SYNCHRONOUS)
    if not isinstance(updating, str) or updating not in UPDATINGS:
        raise ProblemError(unknown("updating", updating, UPDATINGS))
    node_rates = read_rates(network, rates, updating)
    disturbed = _by_node(network, disturbances, "disturbances", '{"Stress": 0.3}')
    for node in disturbed:
        if node in network.setup.fixed or not network.max_levels[node]:
            raise ProblemError(f'disturbances: "{node}" is fixed, so it cannot be disturbed')
    node_noise = {}
    if isinstance(noise, Mapping):
        node_noise = _read_node_noise(network, noise, updating)
        noise = 0
    spared: set[str] = set()
    if noise is None and (noise := _default(network, "noise", 0)):
        spared.update(*(model.defaults.get("noiseless", ()) for model in network.models.values()))
    if network.memory.has_delays and (updating == ASYNCHRONOUS or read_rate(noise, "noise")):
        raise ProblemError(
            "this model's rules read the past or the time, which needs synchronous updating "
            "without noise"
        )
    return Dynamics(
        updating=updating,
        rates=node_rates,
        switching=_read_switching(network, switching),
        disturbances={n: read_probability(p, f'disturbances: "{n}"') for n, p in disturbed.items()},
        noise=(read_rate if updating == ASYNCHRONOUS else read_probability)(noise, "noise"),
        node_noise=node_noise,
        noiseless=frozenset(spared),
        update_period=update_period_of(network),
    )


def update_period_of(network: Network) -> Fraction | None:
    """Return the time from one update to the next, or None if the network has no updates."""
    return next((updates.max_time for updates in network.updates.values()), None)


def read_rates(
    network: Network, rates: object, updating: str
) -> dict[str, tuple[Fraction, Fraction]]:
    """Read the rates up and down that a user gives to some nodes."""
    node_rates = {
        node: _up_and_down(value, f'rates: "{node}"')
        for node, value in _by_node(network, rates, "rates", '{"X": 10, "Y": [2, 0.5]}').items()
    }
    if node_rates and updating != ASYNCHRONOUS:
        without = either(python="set rates=None", command="leave rates out")
        raise ProblemError(
            f'rates need updating="asynchronous": a synchronous step has none. Or {without}.'
        )
    return node_rates


def _read_node_noise(
    network: Network, noise: Mapping[str, Any], updating: str
) -> dict[str, tuple[Fraction, Fraction]]:
    """Read the rates at which some Boolean nodes flip up and down by themselves."""
    if noise and updating != ASYNCHRONOUS:
        raise ProblemError(
            'noise by node needs updating="asynchronous", since it is given as rates. For '
            "synchronous steps, give one probability for all nodes, as in noise=0.01."
        )
    node_noise = {}
    for node, value in _by_node(network, noise, "noise", '{"X": [0.1, 0.02]}').items():
        if network.max_levels[node] != 1:
            raise ProblemError(f'noise: "{node}" is not Boolean, and only a Boolean node can flip')
        node_noise[node] = _up_and_down(value, f'noise: "{node}"')
    return node_noise


def _check_time_is_continuous(network: Network) -> None:
    """Refuse to choose the updating for a file that asks for MaBoSS's discrete time."""
    for model in network.models.values():
        if model.discrete_time_at:
            raise ProblemError(
                f"{model.discrete_time_at}: discrete_time makes MaBoSS flip one node at every "
                "tick, however slow the rates are. No updating here does that, so MaBoSS's times "
                "and averages would not be reproduced. To run the model in continuous time, as "
                'with discrete_time = 0, give the problem updating="asynchronous".'
            )


def _default(network: Network, key: str, otherwise: object) -> Any:
    """Return the value that the modes' files agree on for `key`, or `otherwise` if none has it."""
    stated = {model.defaults[key] for model in network.models.values() if key in model.defaults}
    if len(stated) > 1:
        raise ProblemError(f"the modes' files differ in their {key}: give {key}= for all of them")
    return stated.pop() if stated else otherwise


def _by_node(network: Network, written: object, key: str, example: str) -> dict[str, Any]:
    """Check a table whose keys name nodes, and return it keyed by their ids."""
    if not isinstance(written, Mapping | None):
        raise ProblemError(f"{key} must be a table by node, as in {example}")
    values = {}
    for name, value in (written or {}).items():
        if name in network.setup.absent:
            continue
        node = network.names.find(name, ProblemError, key)
        if node in network.inputs:
            raise ProblemError(f'{key}: "{name}" is an input, which the controller sets')
        if node in network.memory:
            raise ProblemError(f'{key}: "{name}" only records the past or the time')
        if node in values:
            raise ProblemError(f'{key}: "{node}" is given twice')
        values[node] = value
    return values


def _up_and_down(value: object, place: str) -> tuple[Fraction, Fraction]:
    """Read one rate or a pair of rates as (up, down)."""
    if not isinstance(value, list | tuple):
        value = [value, value]
    if len(value) != 2:
        raise ProblemError(f"{place}: give one rate, or two as [up, down]")
    return read_rate(value[0], place), read_rate(value[1], place)


def _read_switching(network: Network, written: object) -> dict[str, Fraction]:
    """Read the probability of each mode, leaving out the modes that are never drawn."""
    if not isinstance(written, Mapping | None):
        raise ProblemError('switching must be a table by mode, as in {"wild": 0.8, "mutant": 0.2}')
    if not written:
        return {}
    for mode in written:
        if not isinstance(mode, str) or mode not in network.modes:
            raise ProblemError(f"switching: {unknown('mode', mode, network.modes)}")
    given = (mode for mode in network.modes if mode in written)
    chances = {mode: read_probability(written[mode], f'switching: "{mode}"') for mode in given}
    return summing_to_one(chances, "switching")
