"""Advance runs in continuous time, by Gillespie's direct method with groups of like rates.

A group counts each of its channels at its highest rate, so picking one takes no search. A pick is
then kept with the share of that rate which the channel really has (Slepoy, Thompson and Plimpton
2008). After a flip only the tables that read it are looked up. So a transition costs what it
changes, whatever the size of the network.

A move that needs a drug to be on or off is proposed at its full rate, and thinned by the drug's
occupancy at that instant (Lewis and Shedler 1979).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bytes, Floats, Ints, Longs, words_for
from ..occupancy import occupancy
from ..runtime.bits import trailing_zeros
from ..runtime.kernels import Kernel, helper
from .program import (
    Advance,
    Exposure,
    Figures,
    Growth,
    Runs,
    Slopes,
    cells_after,
    holds,
    rate_of_growth,
    uniform,
)
from .tables import Rates, Tables

_PADDING = 16
"""Entries that keep the workspaces of two threads off each other's cache lines."""
_TRANSITIONS_A_LOAD = 2048
"""Loading a run reorders its channels, and so changes its draws. Every run is loaded again after
just so many transitions, and may pause only then, so its path does not depend on the threads."""


class Cell(NamedTuple):
    """Holds the run in hand."""

    state: Longs
    member: Longs
    """The member for which the groups are as `_load` has left them, or -1 after a move."""
    signals: Bytes
    time_on: Floats
    """For each signal, the weighted times at which it went off, less those at which it went on."""
    indices: Ints
    """For each table, the place of its present entry."""
    cases: Ints
    """For each table, its present entry."""
    changed: Ints
    queue: Ints
    """A ring of the inner tables whose signals are out of date."""
    is_queued: Bytes
    counts: Ints
    """The number of channels in each group."""
    lists: Ints
    """The channels of group g, from ``g * len(cases)`` on."""
    places: Ints
    """Where each channel is in `lists`."""
    cumulative: Floats
    seed: Longs
    moves_in: Floats
    times_in: Floats
    """For the scores, the moves that were made in each event, and the time for which it held."""


def new_cell(tables: Tables, rates: Rates) -> Cell:
    """Return the workspace of one thread."""
    signals, count, groups = len(tables.starts) - 1, len(tables.bits), rates.highest.shape[1]

    def zeros(size: int, kind: type) -> Any:
        return np.zeros(size + 4 * _PADDING, kind)[:size]

    events = rates.groups.shape[1] + len(tables.growth.literals)
    indices = zeros(count, np.int32)
    indices[:] = tables.first_entries
    return Cell(
        state=zeros(words_for(signals - 1 - tables.inner), np.int64),
        member=np.full(4 * _PADDING, -1, np.int64)[:1],
        signals=zeros(signals, np.uint8),
        time_on=zeros(signals, np.float64),
        indices=indices,
        cases=zeros(count, np.int32),
        changed=zeros(count + 1, np.int32),
        queue=zeros(1 << (tables.inner + 1).bit_length(), np.int32),
        is_queued=zeros(count, np.uint8),
        counts=zeros(groups, np.int32),
        lists=zeros(groups * count, np.int32),
        places=zeros(count, np.int32),
        cumulative=zeros(groups, np.float64),
        seed=zeros(1, np.int64),
        moves_in=zeros(events, np.float64),
        times_in=zeros(events, np.float64),
    )


@helper
def _join(cell: Cell, channel: int, group: int) -> None:
    """Add a channel to a group. Group 0 keeps no list, but a write costs less than a branch."""
    place = group * len(cell.cases) + cell.counts[group]
    cell.lists[place], cell.places[channel] = channel, place
    cell.counts[group] += group > 0


@helper
def _leave(cell: Cell, channel: int, group: int) -> None:
    cell.counts[group] -= group > 0
    last = cell.lists[group * len(cell.cases) + cell.counts[group]]
    place = cell.places[channel] if group else 0
    cell.lists[place] = last
    cell.places[last if group else channel] = place


@helper
def _toggle(tables: Tables, cell: Cell, signal: int) -> None:
    """Flip a signal, in the indices of the tables that read it too."""
    cell.signals[signal] ^= 1
    for reader in range(tables.starts[signal], tables.starts[signal + 1]):
        cell.indices[tables.readers[reader]] ^= tables.masks[reader]


@helper
def _load(tables: Tables, groups: Longs, state: Longs, member: int, cell: Cell) -> None:
    """Work out every signal, every table and the groups, from the bits that differ from before."""
    bits = len(cell.signals) - 1 - tables.inner
    is_loaded = cell.member[0] == member
    for word in range(len(state)):
        differing = state[word] ^ cell.state[word]
        cell.state[word] = state[word]
        is_loaded &= differing == 0
        while differing:
            place = trailing_zeros(differing)
            _toggle(tables, cell, 64 * word + place)
            differing ^= np.int64(1) << np.int64(place)
    if is_loaded:
        return
    cell.member[0] = member
    for table in range(tables.inner):
        cell.cases[table] = tables.entries[cell.indices[table]]
        if cell.cases[table] != cell.signals[bits + table]:
            _toggle(tables, cell, bits + table)
    count = 0
    for channel in range(tables.inner, len(cell.cases)):
        case = tables.entries[cell.indices[channel]]
        cell.cases[channel], cell.changed[count] = case, channel
        count += groups[case] > 0
    for group in range(len(cell.counts)):
        cell.counts[group] = 0
    for channel in cell.changed[:count]:
        _join(cell, channel, groups[cell.cases[channel]])


@helper
def _total_rate(highest: Floats, cell: Cell) -> float:
    """Add up the groups, with each channel at its group's highest rate."""
    total = 0.0
    for group in range(1, len(cell.counts)):
        total += cell.counts[group] * highest[group]
        cell.cumulative[group] = total
    return total


@helper
def _pick(highest: Floats, shares: Floats, cell: Cell, point: float) -> int:
    """Return the channel at which the cumulative rate passes `point`, or -1 if none is there."""
    group, before = 1, 0.0
    for lower in range(1, len(cell.counts) - 1):
        is_past = point >= cell.cumulative[lower]
        group, before = group + is_past, cell.cumulative[lower] if is_past else before
    rank = (point - before) / highest[group]
    place = min(int(rank), cell.counts[group] - 1)  # more only by rounding
    channel = cell.lists[group * len(cell.cases) + place]
    is_kept = place >= 0 and rank - place < shares[cell.cases[channel]]
    return channel if is_kept else -1  # type: ignore[no-any-return]


@helper
def _next_move(highest: Floats, shares: Floats, cell: Cell, left: float) -> tuple[int, float]:
    """Return the channel that moves next, and the wait until then. Past `left`, it is infinite."""
    total, channel, chance = _total_rate(highest, cell), -1, 1.0
    if total == 0:
        return channel, np.inf
    mean = total * left
    surely_none = 1 - mean * (1 - mean * (0.5 - mean * (1 / 6)))  # this is below exp(-mean)
    while channel < 0:  # each pick has its own wait, and one logarithm adds them all up
        chance *= 1 - uniform(cell.seed, 0)
        point = total * uniform(cell.seed, 0)
        if chance < surely_none:
            return channel, np.inf
        channel = _pick(highest, shares, cell, point)
    return channel, -math.log(chance) / total


@helper
def _flip(tables: Tables, cell: Cell, signal: int, clock: float, changes: Longs) -> int:
    """Flip a signal, list the tables whose entries change by that, and count them."""
    is_on = cell.signals[signal] = cell.signals[signal] ^ 1
    change = 2 * np.int64(is_on) - 1
    cell.time_on[signal] -= clock * change
    changes[signal] += change
    count = 0
    for reader in range(tables.starts[signal], tables.starts[signal + 1]):
        table = tables.readers[reader]
        index = cell.indices[table] = cell.indices[table] ^ tables.masks[reader]
        cell.changed[count] = table
        count += tables.entries[index] != cell.cases[table]
    return count


@helper
def _follow_flip(
    tables: Tables, groups: Longs, cell: Cell, bit: int, clock: float, changes: Longs, now: float
) -> None:
    """Flip a bit, and bring the inner signals and the groups up to date.

    `now` is the time since the run was loaded, or 0 if it is not scored.
    """
    bits, ring = len(cell.signals) - 1 - tables.inner, len(cell.queue) - 1
    cell.state[bit >> 6] ^= np.int64(1) << np.int64(bit & 63)
    cell.member[0] = -1
    signal, head, tail = bit, 0, 0
    while signal >= 0:
        for place in range(_flip(tables, cell, signal, clock, changes)):
            table = cell.changed[place]
            old, new = cell.cases[table], tables.entries[cell.indices[table]]
            cell.cases[table] = new
            if table >= tables.inner:
                _leave(cell, table, groups[old])
                _join(cell, table, groups[new])
                if now:
                    cell.times_in[old] += now
                    cell.times_in[new] -= now
            elif not cell.is_queued[table]:
                cell.is_queued[table], cell.queue[tail & ring], tail = 1, table, tail + 1
        signal = -1
        while signal < 0 and head < tail:
            table = cell.queue[head & ring]
            cell.is_queued[table], head = 0, head + 1
            signal = bits + table if cell.cases[table] != cell.signals[bits + table] else -1


@helper
def _count(advance: Advance, time: int, cell: Cell, sign: int) -> None:
    """Let the signals that are on enter or leave the counts, from one time on."""
    if len(advance.counts) > 1 and not len(advance.tallies):
        changes = advance.counts[time]
        for signal in range(len(cell.signals)):
            changes[signal] += sign * np.int64(cell.signals[signal])


@helper
def _tally(tallies: Floats, signals: Bytes, weight: float) -> None:
    """Add a run's weight to each signal that is on, and to one more entry."""
    for signal in range(len(signals)):
        tallies[signal] += weight * signals[signal]
    tallies[len(signals)] += weight


@helper
def _add_sums(
    figures: Figures, literals: Ints, cell: Cell, clock: float, chances: Floats, sums: Floats
) -> None:
    """Add what the figures have come to, by the weighted time `clock`."""
    for entry in range(len(figures.columns)):
        signal = literals[entry] >> 1
        time_on = cell.time_on[signal] + clock * cell.signals[signal]
        time = clock - time_on if literals[entry] & 1 else time_on
        sums[figures.columns[entry]] += (
            figures.weights[entry] * time * chances[figures.cases[entry]]
        )


@helper
def _time_growth(growth: Growth, cell: Cell, wait: float) -> None:
    first = len(cell.times_in) - len(growth.literals)
    for term in range(len(growth.literals)):
        cell.times_in[first + term] += wait * holds(cell.signals, growth.literals[term])


@helper
def _add_scores(
    tables: Tables, slopes: Slopes, row: int, cell: Cell, now: float, scores: Floats
) -> None:
    """Add what the events have come to by `now`, and clear them."""
    for channel in range(tables.inner, len(cell.cases)):
        cell.times_in[cell.cases[channel]] += now
    per_move, per_time = slopes.per_move[row], slopes.per_time[row]
    for entry in range(len(slopes.events)):
        event = slopes.events[entry]
        change = per_move[entry] * cell.moves_in[event] + per_time[entry] * cell.times_in[event]
        scores[slopes.parameters[entry]] += change
    for event in range(len(cell.times_in)):
        cell.moves_in[event] = cell.times_in[event] = 0


@helper
def _is_turned_down(exposure: Exposure, row: int, case: int, time: float, cell: Cell) -> bool:
    """Draw the inputs that a move reads, and tell whether any is not as its case needs."""
    chance, curves = 1.0, exposure.curves[row]
    for number in range(exposure.case_table.shape[1]):
        need = exposure.case_table[case, number]
        if need:
            on = occupancy(curves, number, time)
            chance *= on if need > 0 else 1 - on
    return chance < 1 and uniform(cell.seed, 0) >= chance


@helper
def _advance_run(
    tables: Tables, rates: Rates, runs: Runs, run: int, advance: Advance, cell: Cell
) -> int:
    """Advance one run by up to `_TRANSITIONS_A_LOAD` transitions, and return their number."""
    member = runs.members[run]
    groups, shares, highest = rates.groups[member], rates.shares[member], rates.highest[member]
    _load(tables, groups, runs.states[run], member, cell)
    cell.seed[0] = runs.seeds[run]
    if len(advance.figures.columns):
        for signal in range(len(cell.signals)):
            cell.time_on[signal] = 0
    left, weight, is_broken = runs.time_left[run], runs.weights[run], runs.is_broken[run]
    time = 0
    while advance.times_left[time] > left:
        time += 1
    _count(advance, time, cell, 1)

    growth, signals = tables.growth, cell.signals
    row = run // advance.exposure.runs_a_row
    chances, duration = advance.exposure.chances[row], advance.exposure.durations[run]
    rate = rate_of_growth(growth, signals, chances) - advance.decay
    clock = 0.0  # the integral of the weight over time
    transitions = 0
    is_scored, now = len(advance.slopes.events) > 0, 0.0
    while transitions < _TRANSITIONS_A_LOAD and left > 0:
        is_broken |= holds(signals, tables.breaks) != 0
        channel, wait = _next_move(highest, shares, cell, left)
        wait = min(wait, left)
        while advance.times_left[time] >= left - wait:
            if growth.is_counted:
                grown = weight * math.exp(rate * (left - advance.times_left[time]))
                _tally(advance.tallies[time], signals, grown)
            time += 1
        left -= wait
        if is_scored:
            now += wait
            _time_growth(growth, cell, wait)
        if rate:
            gain = weight * math.expm1(rate * wait)
            clock += gain / rate
            weight += gain
        else:
            clock += weight * wait
        if left > 0:
            transitions += 1
            case = tables.cases[channel]
            if case and _is_turned_down(advance.exposure, row, case, duration - left, cell):
                continue
            was_dividing = holds(signals, growth.divides)
            if is_scored:
                cell.moves_in[cell.cases[channel]] += 1
            bit = tables.bits[channel]
            _follow_flip(tables, groups, cell, bit, clock, advance.counts[time], now)
            if growth.is_counted:
                rate = rate_of_growth(growth, signals, chances) - advance.decay
                weight *= cells_after(growth, signals, was_dividing)
                left = left if weight else 0.0

    _count(advance, time, cell, -1)
    if is_scored:
        _add_scores(tables, advance.slopes, row, cell, now, runs.scores[run])
    _add_sums(advance.figures, tables.figures, cell, clock, chances, runs.sums[run])
    for word in range(len(cell.state)):
        runs.states[run, word] = cell.state[word]
    runs.time_left[run], runs.weights[run], runs.is_broken[run] = left, weight, is_broken
    runs.seeds[run] = cell.seed[0]
    return transitions


@Kernel
def advance_in_time(
    tables: Tables,
    rates: Rates,
    runs: Runs,
    first: int,
    last: int,
    most: int,
    advance: Advance,
    cell: Cell,
) -> int:
    """Advance runs `first` to `last` by about `most` transitions, and return their number.

    The counts of the `advance` say how many more runs have each signal on than at the time before.
    """
    transitions = 0
    for run in range(first, last):
        while runs.time_left[run] > 0 and transitions < most:
            transitions += _advance_run(tables, rates, runs, run, advance, cell)
    return transitions
