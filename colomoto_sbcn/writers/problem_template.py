"""Write a commented problem file for a model, which can be solved as it stands."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Literal

from ..errors import count_of
from ..logic.parser import quote
from ..model.culture import CELLS, LIKE_DEATH, LIKE_DIVISION
from ..model.network import Network
from ..model.numbers import plain_number
from ..model.rules import Unfixable
from ..model.stating import perturbations_of
from ..model.updates import Updates
from .toml import quoted

_MOST_LISTED, _MOST_PROPOSED = 200, 3
_WANTED = re.compile("apopto(?!some)|death|arrest|senesc|antisurv", re.I)
_APOPTOSIS = re.compile("apopto(?!some)", re.I)
_NECROSIS = re.compile("necro(p?to)?sis$|nonacd", re.I)
_PHENOTYPE = re.compile(
    f"{_WANTED.pattern}|prolifer|surviv|growth|necro|metasta|invasi|migrat|phenotype", re.I
)


def problem_template(
    network: Network,
    paths: Sequence[str],
    use_names: bool,
    cfg: Sequence[str] = (),
    upp: str | Literal[False] | None = None,
) -> str:
    """Return the TOML text of a problem on `network`, with the other keys as comments."""
    free = _free_inputs(network)
    outputs = _likely_outputs(network, free)
    inner = [node for node in network.own_nodes if node not in (*free, *outputs)]
    updates = network.models[network.modes[0]].updates
    if updates:
        inner = [node for node in inner if node not in (updates.death, updates.division)]
    drug = (inner or network.own_nodes)[0]
    sections = [
        [
            *_title_lines(network, updates),
            *_model_lines(network, paths, drug),
            *[f"cfg = [{', '.join(map(quoted, cfg))}]    # later settings win"] * bool(cfg),
            *([] if upp is None else [f"upp = {quoted(upp) if upp else 'false'}"]),
            *["use_names = true    # in place of the file's ids"] * use_names,
        ],
        [
            *_listed("Nodes", network.own_nodes),
            *_listed("Free inputs, which keep the level that they start with", free),
            *_listed("Likely outputs", outputs),
        ],
        _control_lines(network, free, drug),
        _start_lines(network, free),
        _dynamics_lines(network),
    ]
    if updates:
        sections += _population_sections(network, updates, outputs or [drug], drug)
    else:
        sections += _objective_sections(network, outputs or [drug], drug)
    return "\n\n".join("\n".join(lines) for lines in sections) + "\n"


def _title_lines(network: Network, updates: Updates | None) -> list[str]:
    nodes = count_of(len(network.own_nodes), "node")
    if updates:
        return [
            f"# A population of cells with {nodes}, as in UPMaBoSS. Edit it, then run",
            "#   colomoto-sbcn plan FILE    or    colomoto-sbcn screen FILE --inhibit all --plan",
            "# For single cells, run init with --no-upp.",
        ]
    return [
        f"# A control problem on {nodes}. Edit it, then run",
        "#   colomoto-sbcn solve FILE    or    colomoto-sbcn screen FILE --inhibit all",
        "# or, for a schedule, give a horizon and run    colomoto-sbcn plan FILE",
    ]


def _population_sections(
    network: Network, updates: Updates, outputs: list[str], drug: str
) -> list[list[str]]:
    """Show the keys that go with a ``.upp`` file."""
    step = updates.max_time
    term = f"terminal_cost = {{ {_term(network, outputs[0], 1)} }}    # a guess from the names"
    if updates.death or updates.division:
        cost = ["# By default the cost is the living cells at the end.", f"# {term}"]
    else:
        cost = ["# The cost at the end. No cell divides or dies, so their count stays 1.", term]
    return [
        [
            "# Times are multiples of the time between two updates. These are the defaults.",
            f"# horizon = {plain_number(updates.steps * step)}",
            f"# interval = {plain_number(step)}    # how long a dose is held",
            "# plan = { max_changes = 2, max_drugs = 2 }    # also max_time_on and doses",
            '# time_unit = "h"    # a label',
            *_pharmacology_lines(drug),
        ],
        [*cost, f"# cost = {{ {quoted(quote(drug + '_off'))} = 0.01 }}    # the price of a dose"],
    ]


def _pharmacology_lines(drug: str) -> list[str]:
    name = quoted(f"{drug}_off")
    return [
        "# To give an input as a concentration, state its ec50, and its half-life if it lingers.",
        f'# pharmacology = {{ {name} = {{ ec50 = 2, half_life = 8, unit = "uM" }} }}',
    ]


def _objective_sections(network: Network, outputs: list[str], drug: str) -> list[list[str]]:
    """Show the objectives, growth and constraints of single cells, and last the cost."""
    return [
        [
            "# By default the cost is the long-run average. Other objectives:",
            f"# target = {quoted(quote(outputs[0]))}    # what is paid until this holds",
            "# horizon = 20    # the sum up to this step or time",
            "# discount = 0.9    # the sum, with later steps counting less",
        ],
        [
            "# For a schedule: how long a dose is held, and the untreated time after the horizon.",
            "# To judge by the end alone, give terminal_cost and remove the table [cost] below.",
            "# interval = 5",
            '# washout = 40    # or "settled"',
            f"# terminal_cost = {{ {_term(network, outputs[0], 1)} }}    # at the end",
            "# plan = { max_changes = 2, max_drugs = 2 }    # also max_time_on, doses and period",
        ],
        _growth_lines(network, outputs, drug),
        ["# What must hold at every step.", f"# constraints = [{quoted('!' + quote(drug))}]"],
        _cost_lines(network, outputs, drug),
    ]


def _model_lines(network: Network, paths: Sequence[str], drug: str) -> list[str]:
    """Name the file of each mode, or name the one model and show how to add a mode."""
    if len(paths) > 1:
        pairs = zip(network.modes, paths, strict=True)
        return [
            "# The modes: switched subsystems, of which the controller picks one at each step.",
            *(f"modes.{mode} = {quoted(path)}" for mode, path in pairs),
        ]
    return [
        f"model = {quoted(paths[0])}",
        "# For switched subsystems, give modes in place of model: files, or changed rules.",
        f"# modes.wild = {quoted(paths[0])}",
        f'# modes.mutant = {{ base = "wild", rules = {{ {quoted(drug)} = 0 }} }}',
    ]


def _free_inputs(network: Network) -> list[str]:
    """Return the nodes whose rule is to keep their own level."""
    own = {
        n: [network.circuit.atom((n, k)) for k in range(1, network.max_levels[n] + 1)]
        for n in network.own_nodes
    }
    return [node for node, bits in own.items() if list(network.targets[node]) == bits]


def _likely_outputs(network: Network, free: list[str]) -> list[str]:
    """Return the nodes that are named like a phenotype, then those that regulate no other."""
    read = {
        name
        for node, target in network.targets.items()
        for name, _ in network.circuit.support(target)
        if name != node
    }
    nodes = [node for node in network.own_nodes if node not in free]
    named = [node for node in nodes if _PHENOTYPE.search(network.labels[node])]
    return list(dict.fromkeys([*named, *(node for node in nodes if node not in read)]))


def _control_lines(network: Network, free: list[str], drug: str) -> list[str]:
    stored = perturbations_of(network.models)
    usable = [
        n for n, own in stored.items() if not any(isinstance(v, Unfixable) for v in own.values())
    ]
    fixed = quoted(usable[0]) if usable else f"{{ {quoted((free or [drug])[0])} = 1 }}"
    return [
        "# What the controller can do. inhibit adds an input X_off, and activate an input X_on.",
        f"# inhibit = [{quoted(drug)}]",
        f"# activate = [{quoted(drug)}]",
        f"# drugs = {{ MyDrug = {{ {quoted(drug)} = 0 }} }}    # one input, with several targets",
        *_input_lines(network, free),
        "# max_active = 2    # the most inputs on at once",
        "",
        "# Nodes that are held at a level, such as mutations.",
        *_listed("Stored perturbations", map(quoted, usable)),
        *_listed(
            "Stored, but beyond fixed", (quoted(name) for name in stored if name not in usable)
        ),
        f"# fixed = {fixed}",
    ]


def _input_lines(network: Network, free: list[str]) -> list[str]:
    scheduled = [node for model in network.models.values() for node in model.schedules]
    if scheduled:
        return [
            "# The .cfg sets these nodes by the clock. Here only a treatment sets them.",
            "# Without the next line, the error shows the file's times as a schedule.",
            f"inputs = [{', '.join(map(quoted, scheduled))}]",
        ]
    return [f"# inputs = [{quoted(node)}]    # nodes that it sets directly" for node in free[:1]]


def _start_lines(network: Network, free: list[str]) -> list[str]:
    stored = network.named_states
    lines = ['# The start: the nodes that are on, a table of levels, "all", or a stored state.']
    lines.append('# In Python, load(model).attractors(where="...") finds states such as a disease.')
    if not stored:
        example = f"    # such as [{quoted(free[0])}]" if free else ""
        return [*lines, f"initial = []{example}"]
    name, state = next(iter(stored.items()))
    is_partial = len(state) < len(network.own_nodes) and network.unstated_level
    return [
        *lines,
        *_listed('Stored states, which " + " joins', map(quoted, stored)),
        f"initial = {quoted(name)}",
        *['others = 0    # for the nodes that it leaves out; "*" allows any level']
        * bool(is_partial),
    ]


def _dynamics_lines(network: Network) -> list[str]:
    if network.memory.has_delays:
        return ["# The rules have delays, so all nodes update together."]
    if any(model.discrete_time_at for model in network.models.values()):
        return [
            "# The .cfg sets discrete_time. Here time is continuous, so MaBoSS's figures differ.",
            'updating = "asynchronous"',
        ]
    if any("updating" in model.defaults for model in network.models.values()):
        return ["# Updating is asynchronous, at the model's own rates."]
    return ["# By default all nodes update together.", '# updating = "asynchronous"']


def _growth_lines(network: Network, outputs: list[str], drug: str) -> list[str]:
    """Show the keys of growth, on the nodes whose names suggest them."""

    def rates(pattern: re.Pattern[str], rate: float, otherwise: str) -> str:
        nodes = [node for node in network.own_nodes if pattern.search(network.labels[node])]
        terms = [f"{quoted(quote(node))} = {rate}" for node in nodes[:_MOST_PROPOSED]]
        note = "a guess from the names" if nodes else "no node's name suggests one"
        return f"{{ {', '.join(terms) or f'{quoted(otherwise)} = {rate}'} }}    # {note}"

    return [
        "# To count living cells, give the rates at which they divide and die, or for an event one",
        "# expression. Then give a horizon, remove the table [cost], and run plan.",
        f"# division = {rates(LIKE_DIVISION, 0.02, CELLS)}",
        f"# death = {rates(LIKE_DEATH, 0.1, quote(outputs[0]))}",
        '# preculture = 100    # the time in plain medium before time 0, or "settled"',
        '# time_unit = "h"    # a label',
        "# spare = { division = { cells = 0.005 } }    # cells that are to live, by what differs",
        *_pharmacology_lines(drug),
    ]


def _term(network: Network, node: str, weight: int = 10) -> str:
    """Return a term of a cost that charges for a node's unwanted level, judging by its name."""
    is_wanted = bool(_WANTED.search(network.labels[node]))
    if network.max_levels[node] > 1:
        return f"{quoted(f'level({node})')} = {-weight if is_wanted else weight}"
    if not is_wanted:
        return f"{quoted(quote(node))} = {weight}"
    wanted = [node]
    if _APOPTOSIS.search(network.labels[node]):  # a necrotic cell is no survivor
        others = [other for other in network.own_nodes if other != node]
        wanted += [other for other in others if _NECROSIS.search(network.labels[other])]
    return f"{quoted(' & '.join('!' + quote(name) for name in wanted))} = {weight}"


def _cost_lines(network: Network, outputs: list[str], drug: str) -> list[str]:
    return [
        *_comment(
            "A step costs the sum of the weights of the expressions that hold. Keep this table "
            "last. These terms are only guesses from the names; !X charges for X being off."
        ),
        "[cost]",
        _term(network, outputs[0]),
        *(f"# {_term(network, node)}" for node in outputs[1:4]),
        f"# {quoted(quote(drug + '_off'))} = 1    # the price of a dose",
        *(
            f"# {quoted('@' + mode)} = 1    # that of a step in this mode"
            for mode in network.modes[1:]
        ),
    ]


def _listed(title: str, names: Iterable[str]) -> list[str]:
    """Return comment lines that list `names` after a title, or no lines if there are no names."""
    items = [name.replace(" ", "\0") for name in names]  # no line ends within a name
    more = f" and {len(items) - _MOST_LISTED:,} more" * (len(items) > _MOST_LISTED)
    return _comment(f"{title}: {', '.join(items[:_MOST_LISTED])}{more}.") if items else []


def _comment(text: str) -> list[str]:
    """Wrap text into TOML comment lines, in which a NUL stands for a space that must not break."""
    plain = "".join(c if c.isprintable() or c == "\0" else ascii(c)[1:-1] for c in text)
    lines = textwrap.wrap(
        plain, 96, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return [f"# {line}".replace("\0", " ") for line in lines]
