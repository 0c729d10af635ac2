"""Sum up for a notebook what is no result: a network, a problem, a schedule or a graph."""

from collections.abc import Sequence
from itertools import islice

from ..analysis.transition_graph import TransitionGraph
from ..errors import count_of, joined
from ..model.cohort import Members
from ..model.network import Network
from ..model.problem import ControlProblem
from ..model.schedule import Timetable
from . import wording
from .sheet import Sheet, Table

_MOST_NAMES = 24
_MOST_ROWS = 24
_MOST_RULES = 100
_SHARED_BY_MEMBERS = ("Horizon", "Interval", "Washout")


def network_sheet(network: Network) -> Sheet:
    """List the network's nodes, inputs and modes."""

    def names(variables: Sequence[str]) -> str:
        tops = network.max_levels
        shown = (network.labels[v] + (f" (0-{tops[v]})" if tops[v] > 1 else "") for v in variables)
        return joined(shown, _MOST_NAMES) or "none"

    facts = [
        (f"Nodes ({len(network.nodes):,})", names(network.nodes)),
        (f"Inputs ({len(network.inputs):,})", names(network.inputs)),
        (f"Modes ({len(network.modes):,})", joined(network.modes, _MOST_NAMES)),
        *wording.ruleless_facts([network.labels[node] for node in network.ruleless_nodes]),
    ]
    return Sheet("Network", facts=facts)


def problem_sheet(problem: ControlProblem) -> Sheet:
    """State the problem."""
    title = f"Control problem on {count_of(len(problem.network.nodes), 'node')}"
    return Sheet(title, facts=wording.problem_facts(problem, _MOST_NAMES))


def cohort_sheet(members: Members) -> Sheet:
    """List what the members share, and then the first of them."""
    first = members.first
    inputs = joined((first.network.labels[name] for name in first.network.inputs), _MOST_NAMES)
    facts = [("Inputs", inputs or "none"), ("Updating", first.dynamics.updating)]
    facts += [fact for fact in wording.objective_facts(first) if fact[0] in _SHARED_BY_MEMBERS]
    rows = [
        (
            name,
            wording.percent(float(weight)),
            f"{len(problem.network.nodes):,}",
            wording.fixed_levels(problem.network, _MOST_NAMES),
        )
        for name, weight, problem in islice(
            zip(members.names, members.weights, members.problems, strict=True), _MOST_ROWS
        )
    ]
    title = _title("The members", len(rows), len(members))
    table = Table(title, rows, ("Member", "Weight", "Nodes", "Fixed"))
    return Sheet(f"Cohort of {len(members):,}", facts=facts, tables=[table])


def schedule_sheet(timetable: Timetable) -> Sheet:
    """Tabulate what is given from when to when."""
    rows = []
    for start, end, dosing in islice(timetable.timed(), _MOST_ROWS):
        doses = dosing.as_written().items()
        given = [_dose_text(name, dose, timetable.units.get(name)) for name, dose in doses]
        times = wording.time_text(start), wording.time_text(end)
        rows.append((*times, " + ".join(given) or "nothing"))
    table = Table(
        _title("The phases", len(rows), len(timetable.phases)), rows, ("From", "To", "Give")
    )
    ending = "Then it starts again." if timetable.repeats else "Then every input is 0."
    return Sheet("Schedule", tables=[table], notes=[ending])


def _dose_text(name: str, dose: float, unit: str | None) -> str:
    if unit is not None:
        return f"{name} ({wording.concentration_text(dose, unit)})"
    return name if dose == 1 else f"{name} ({dose:.6g})"


def graph_sheet(graph: TransitionGraph) -> Sheet:
    """Count the states and edges of an optimal state transition graph, and list the first edges."""
    network = graph.network
    labels = [network.labels[node] for node in network.nodes]
    facts = [
        ("States", f"{graph.num_states:,}"),
        ("Edges", f"{graph.num_edges:,}"),
        ("A state gives the levels of", joined(labels, _MOST_NAMES)),
    ]
    rows = [
        (
            graph.name_of(source),
            graph.name_of(target),
            wording.brief(weight),
            wording.treatment(network, choice.spelled_out(network.inputs)),
        )
        for source, target, weight, choice in islice(graph.edges(), _MOST_ROWS)
    ]
    headings = "From", "To", "Cost", "Cheapest action"
    table = Table(_title("The edges", len(rows), graph.num_edges), rows, headings)
    return Sheet("Optimal state transition graph", facts=facts, tables=[table])


def closed_loop_sheet(rules: Sequence[str], annotations: Sheet) -> Sheet:
    """Put the rules of a closed loop above its annotations."""
    rows = [(rule,) for rule in rules[:_MOST_RULES]]
    return annotations._replace(lead=[Table(_title("The rules", len(rows), len(rules)), rows)])


def _title(things: str, shown: int, count: int) -> str:
    return f"{things}:" if shown == count else f"{things}, the first {shown} of {count:,}:"
