"""Read CNET, the truth tables of BNS, with the labels that CANA adds.

``.v`` counts the nodes, ``.l`` labels one, and ``.n`` gives a node's number, how many regulators it
has, and their numbers. Rows such as ``1-0 1`` follow. A state that no row covers gives 0.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from os.path import commonprefix

from ..errors import ModelError, agreeing, count_of, joined, shorten, warn
from ..logic.circuit import FALSE, Circuit, LimitedCircuit, check_gates
from ..logic.satisfiability import overlap
from ..model.rules import Model, check_size
from .files import UNDECODED, check_decoded, numbered_lines, unexpected

_NUMBERED_COMMENT = re.compile(r"#+\s*(\d{1,9})\s*=\s*(\S.*?)\s*")
_END = re.compile(r"^[^\S\n]*\.e\b", re.M)
_BLOCK_OR_ROW_OF_1 = re.compile(r"^[ \t]*+(?:\.n|(?P<values>[-01 \t]*)1[ \t]*+(?:#|$))", re.M)
_NAME_COMMENT = re.compile(r"#+\s*([A-Za-z_]\w*)\s*", re.ASCII)


@dataclass
class _Table:
    """Holds the truth table of one node, as its ``.n`` block gives it."""

    place: str
    regulators: list[int]
    comment: str
    """The comment just above the block, which may name the node."""
    rows: list[tuple[str, bool]] = field(default_factory=list)


def looks_like_cnet(text: str) -> bool:
    """Tell whether `text` has CNET's ``.v`` line."""
    return re.search(r"^[ \t]*\.v[ \t]+\d", text, re.M) is not None


def read_cnet(text: str, source: str) -> Model:
    """Read a CNET model. Nodes that share a label get their number added to it."""
    file, text = _File(), _END.split(text, 1)[0]
    _check_gates(text, source)
    for number, line in numbered_lines(text):
        file.take(line.strip(), f"{source}, line {number}")
    if not file.tables:
        raise ModelError(f"{source}: no rules found")
    if missing := [str(n) for n in range(1, file.count + 1) if n not in file.tables]:
        nodes = agreeing(len(missing), "node")
        keep = agreeing(len(missing), "keeps its", "keep their")
        warn(
            f"{source}: no .n block for {nodes} {joined(missing)}, which {keep} level. Is the "
            "file cut short?"
        )
    called = {number: file.id_of(number) for number in range(1, file.count + 1)}
    uses = Counter(called.values())
    ids = {n: name if uses[name] == 1 else f"{name} ({n})" for n, name in called.items()}
    if len(set(ids.values())) < len(ids):
        raise ModelError(f"{source}: the labels do not tell the nodes apart")
    circuit = LimitedCircuit(source)
    targets = {
        ids[number]: (_function(circuit, table, ids),)
        for number, table in sorted(file.tables.items())
        if table.rows or table.regulators or not file.labels  # CANA's way to write an input
    }
    names = {ids[n]: name for n, name in file.names.items() if n in ids and n not in file.labels}
    return Model(source, circuit, dict.fromkeys(ids.values(), 1), targets, names)


def _check_gates(text: str, source: str) -> None:
    """Refuse huge tables unread. A row that gives 1 shares the gates of how the last began."""
    gates, last = 0, ""
    for found in _BLOCK_OR_ROW_OF_1.finditer(text):
        row = "".join((found["values"] or "").split())
        rest = row[len(commonprefix([row, last])) :]  # noqa: RUF071
        gates, last = gates + len(rest) - rest.count("-"), row
        check_gates(gates, source)


class _File:
    """Collects the contents of a CNET file, line by line."""

    def __init__(self) -> None:
        self.count = 0
        self.labels: dict[int, str] = {}
        self.names: dict[int, str] = {}
        """The display names that comments such as ``# 1 = AP3`` give."""
        self.tables: dict[int, _Table] = {}
        self._comment = ""
        self._open: _Table | None = None

    def id_of(self, number: int) -> str:
        """Return the node's label, or else the name that bioLQM would give it."""
        table = self.tables.get(number)
        named = _NAME_COMMENT.fullmatch(table.comment) if table and not self.labels else None
        return self.labels.get(number) or (named[1] if named else f"G{number - 1}")

    def take(self, line: str, place: str) -> None:
        """Read one stripped line of the file."""
        if line.startswith("#"):
            self._comment = line
            numbered = _NUMBERED_COMMENT.fullmatch(line)
            if numbered and line.isprintable() and UNDECODED not in line:
                self.names.setdefault(int(numbered[1]), numbered[2])
        elif line:
            code = line.partition("#")[0].strip()
            check_decoded(code, place, ModelError)
            self._take_code(code, place)
            self._comment = ""

    def _take_code(self, code: str, place: str) -> None:
        word, *rest = code.split()
        if word == ".v" and len(rest) == 1 and rest[0].isdecimal() and not self.count:
            check_size(int(rest[0].lstrip("0")[:10] or 0), place)
            self.count = int(rest[0][-10:])
        elif word == ".l" and len(rest) > 1:
            if (
                self.labels.setdefault(self._number(rest[0], place), label := " ".join(rest[1:]))
                != label
            ):
                raise ModelError(f"{place}: node {rest[0]} has two labels")
        elif word == ".n" and len(rest) > 1:
            self._open_table(rest, place)
        elif self._open and re.fullmatch(r"[-01]*[01]", row := "".join(code.split())):
            if len(row) != (needed := len(self._open.regulators)) + 1:
                raise ModelError(
                    f"{place}: the row needs {count_of(needed, 'value')} and then a result"
                )
            self._open.rows.append((row[:-1], row[-1] == "1"))
        else:
            raise unexpected(place, '.v once, .l, .n or a row such as "1-0 1"', code)

    def _open_table(self, words: list[str], place: str) -> None:
        number = self._number(words[0], place)
        if words[1] != str(len(words) - 2):
            noun = "regulator" if words[1] == "1" else "regulators"
            raise ModelError(f"{place}: {words[1]} {noun} announced, but {len(words) - 2} given")
        if number in self.tables:
            raise ModelError(f"{place}: node {number} is defined twice")
        regulators = [self._number(word, place) for word in words[2:]]
        self._open = self.tables[number] = _Table(place, regulators, self._comment)

    def _number(self, word: str, place: str) -> int:
        if not (re.fullmatch(r"\d{1,9}", word) and 1 <= int(word) <= self.count):
            raise ModelError(f'{place}: no node "{shorten(word)}": .v announces {self.count}')
        return int(word)


def _function(circuit: Circuit, table: _Table, ids: dict[int, str]) -> int:
    """Return the literal of a truth table, refusing rows that contradict each other."""
    if table.regulators and not table.rows:
        raise ModelError(f"{table.place}: this node has regulators, but no rows")
    atoms = [circuit.atom((ids[number], 1)) for number in table.regulators]
    covers = [FALSE, FALSE]
    is_partial = any("-" in values for values, _ in table.rows)
    is_repeated = len({values for values, _ in table.rows}) < len(table.rows)
    for values, is_on in table.rows:
        if is_on or is_partial or is_repeated:
            literals = (a ^ (v == "0") for a, v in zip(atoms, values, strict=True) if v != "-")
            covers[is_on] = circuit.disj(covers[is_on], circuit.all_of(literals))
    if FALSE not in covers and overlap(circuit, covers):
        raise ModelError(f"{table.place}: this node's rows give both 0 and 1 for one state")
    return covers[True]
