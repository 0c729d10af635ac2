"""Read MaBoSS's ``.bnd`` and ``.cfg`` files.

In the ``.bnd`` file, a node flips at ``rate_up`` while off, and at ``rate_down`` while on. The
``.cfg`` file gives the parameters and the initial states. Of its simulation settings, only those
that change the dynamics are noted: ``discrete_time`` and the nodes' schedules.

An expression in either file is parsed into postfix order. Its value may depend on the state, so it
evaluates to `Cases`: every value that it can take, with the condition for each.
"""

import difflib
import math
import operator
import re
import sys
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import partial
from itertools import accumulate, islice, pairwise, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import LimitError, ModelError, joined, shorten, unknown, warn
from ..logic.circuit import FALSE, TRUE, Circuit, LimitedCircuit, check_gates
from ..logic.parser import MAX_NESTING, gates_written
from ..logic.satisfiability import Formula
from ..model.distributions import Factor, as_written
from ..model.dynamics import ASYNCHRONOUS
from ..model.numbers import INSTANT_RATE, LARGEST_RATE, SMALLEST, read_rate, summed_by_key
from ..model.rules import ISTATE, CfgFile, Model, NodeSchedule, Pieces, check_size, constant_target
from .files import PathLike, check_decoded, check_known, check_nesting, decode, read_bytes
from .foreign import popmaboss_refusal

BND_SUFFIXES = (".bnd", ".pbnd")

_TOKEN = re.compile(
    r"""(?P<skip>(?u:\s)+|//[^\n]*|\#[^\n]*|/\*.*?\*/)
    |(?P<number>(?:0[xX](?:[\da-fA-F]++\.?|\.[\da-fA-F])[\da-fA-F]*+(?:[pP][-+]?\d++)?
        |(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?)(?!\w))
    |(?P<name>[A-Za-z_]\w*)|(?P<parameter>\$\w+)|(?P<alias>@\w+)|(?P<text>"(?:[^"\\]|\\.)*+")
    |(?P<sign>\d\w*|&&|\|\||[<>=!]=|/\*|.)""",
    re.VERBOSE | re.DOTALL | re.ASCII,
)
_SPELLINGS = {"and": "&", "&&": "&", "or": "|", "||": "|", "xor": "^", "not": "!"}
_WORDS = {word: ("sign", sign) for word, sign in _SPELLINGS.items()}
_WORDS |= {"true": ("number", "1"), "false": ("number", "0")}
_BINARY = {"^": 2, "|": 3, "&": 4, "==": 5, "!=": 5, "<": 6, ">": 6, "<=": 6, ">=": 6}
_BINARY |= {"+": 7, "-": 7, "*": 8, "/": 8}
_BINDING = {"choice": 1, "unary": 9}

_TOKENS_AT_ONCE = 64
MAX_CASES = 256
_MOST_CASES_UNCHECKED = 8

Cases = dict[float, int]
"""An expression's values, each with the literal of its states.

Arithmetic is IEEE's, as in MaBoSS: 1 / 0 is infinite, and 0 / 0 is NaN, which is unequal to
everything and counts as true. NaN is always the object `math.nan`, so that it works as a key.
"""

_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_FUNCTIONS: dict[str, Callable[..., float]] = {
    "log": lambda number, base=math.e: np.log(number) / np.log(base),
    "exp": lambda power, base=math.e: np.power(base, power),
}

_NODE_SETTINGS = ("istate", "is_internal", "refstate", "in_graph", "schedule")

Start = dict[tuple[str, ...], dict[tuple[int, ...], Fraction]]
"""The joint initial distribution of each group of nodes that has an istate."""

_FORCING_RATE = 1e50
"""The least rate taken for a mutation, which pyMaBoSS writes as a practically infinite rate."""
_SLOWEST = float(SMALLEST)
_SAFE_DECADES = 6
"""How many powers of ten faster a flip must be to win its race, within the tolerance of costs."""
_DECADES_TRIED = range(12, 2, -1)
_MOST_NESTED_ALIASES = 50
_HEADER = ["targets", ",", "factors"]
_OWN_ATTRIBUTES = ("logic", "rate_up", "rate_down")
_POPULATION_BLOCKS = ("death", "division")
_CELL_COUNT = re.compile(r"#cell\s*\(", re.I)


class Token(NamedTuple):
    """Holds one word or sign of a file, with its kind and its line number."""

    kind: str
    text: str
    line: int


class Tokens:
    """Hands out the tokens of a file in order, without its comments.

    The text is split only as far as it is read, so that a fault is reported at once.
    """

    def __init__(self, text: str, source: str) -> None:
        check_nesting(text, source, LimitError)
        self.source, self._unread, self._ahead = source, _tokens_of(text, source), deque[Token]()

    def peek(self, ahead: int = 0) -> Token:
        """Return the token `ahead` places after the next one, without consuming anything."""
        while len(self._ahead) <= ahead:
            self._ahead.extend(islice(self._unread, _TOKENS_AT_ONCE))
        return self._ahead[ahead]

    def take(self, kind: str | None = None) -> Token:
        """Consume and return the next token, which must be of `kind` if that is given."""
        if self.peek().kind != kind and kind:
            raise self.unexpected(f"a {kind}")
        return self._ahead.popleft()

    def skip(self, text: str) -> bool:
        """Consume the next token if it is `text`, and tell whether it was."""
        is_next = self.peek().text == text
        if is_next:
            self._ahead.popleft()
        return is_next

    def expect(self, text: str) -> None:
        """Consume the next token, or raise `ModelError` if it is not `text`."""
        if not self.skip(text):
            raise self.unexpected(f'"{text}"')

    def place(self, token: Token) -> str:
        """Return the file and line of `token`, for error messages."""
        return f"{self.source}, line {token.line}"

    def unexpected(self, wanted: str) -> ModelError:
        """Return the error for finding the next token where `wanted` should be."""
        found = self.peek()
        shown = found.text if found.kind == "end" else repr(shorten(found.text))
        return ModelError(f"{self.place(found)}: expected {wanted}, but found {shown}")


def _tokens_of(text: str, source: str) -> Iterator[Token]:
    """Yield the tokens of a file, and then for ever one that marks its end."""
    line, needs_operand = 1, False
    for found in _TOKEN.finditer(text):
        kind, word = found.lastgroup or "", found[0]
        if kind == "skip":
            # Where a value must follow, this is no comment but PopMaBoSS's count of cells.
            if needs_operand and _CELL_COUNT.match(word):
                raise popmaboss_refusal(f"{source}, line {line}", "#cell")
            line += word.count("\n")
            continue
        if word.lower() in _WORDS:
            kind, word = _WORDS[word.lower()]
        elif word == "/*":
            raise ModelError(f"{source}, line {line}: a comment is never closed")
        elif kind == "sign" and not word.isascii():
            check_decoded(word, f"{source}, line {line}", ModelError)
        yield Token(kind, word, line)
        needs_operand = kind == "sign" and word not in ";{})]"
        if kind == "text":
            line += word.count("\n")
    while True:
        yield Token("end", "the end of the file", line)


def _number_in(text: str) -> float:
    """Read a decimal or a hexadecimal number. One too large for a float is the largest float."""
    try:
        number = float.fromhex(text) if text[:2].lower() == "0x" else float(text)
    except OverflowError:
        number = math.inf
    return min(number, sys.float_info.max)


def read_expression(tokens: Tokens) -> list[Token]:
    """Read an expression into postfix order, up to the first token that cannot continue it.

    In the result, the kind of a function call is its number of arguments, "1" or "2".
    """
    output: list[Token] = []
    pending: list[Token] = []
    while True:
        _read_operand(tokens, output, pending)
        while tokens.peek().text == ")" and _innermost(output, pending, 0) in ("(", "1", "2"):
            tokens.take()
            if (opening := pending.pop()).kind != "(":
                output.append(opening)
        token = tokens.peek()
        if token.kind == "sign" and token.text in _BINARY:
            _innermost(output, pending, _BINARY[token.text])
            pending.append(token._replace(kind="binary"))
        elif token.text == "?":
            _innermost(output, pending, _BINDING["choice"] + 1)
            pending.append(token._replace(kind="?"))
        elif (token.text, inner := _innermost(output, pending, 0)) in ((":", "?"), (",", "1")):
            pending[-1] = pending[-1]._replace(kind="choice" if inner == "?" else "2")
        elif inner:
            raise tokens.unexpected('":"' if inner == "?" else '")"')
        else:
            return output
        tokens.take()


def _read_operand(tokens: Tokens, output: list[Token], pending: list[Token]) -> None:
    """Read one operand into `output`, and the prefixes and brackets before it into `pending`."""
    while True:
        token = tokens.peek()
        if len(pending) > MAX_NESTING:
            raise LimitError(
                f"{tokens.place(token)}: nested deeper than the limit of {MAX_NESTING:,}"
            )
        if token.kind == "sign" and token.text in ("(", "!", "-", "+"):
            pending.append(token._replace(kind="(" if token.text == "(" else "unary"))
        elif token.kind == "name" and tokens.peek(1).text == "(":
            pending.append(tokens.take()._replace(kind="1"))
        elif token.kind in ("number", "name", "parameter", "alias"):
            output.append(tokens.take())
            return
        else:
            raise tokens.unexpected("a node, a number or a parameter")
        tokens.take()


def _innermost(output: list[Token], pending: list[Token], binding: int) -> str:
    """Output the pending operators that bind at least as tightly as `binding`.

    Return the kind of the innermost token that stays pending, or an empty string.
    """
    while pending:
        kind, text, _ = pending[-1]
        if (_BINARY[text] if kind == "binary" else _BINDING.get(kind, -1)) < binding:
            return kind
        output.append(pending.pop())
    return ""


def evaluate_postfix(
    postfix: list[Token], circuit: Circuit, look_up: Callable[[Token], Cases], source: str
) -> Cases:
    """Evaluate an expression. `look_up` gives the value of a node, a parameter or an alias."""
    logic = {"&": circuit.conj, "|": circuit.disj, "^": circuit.xor}
    stack: list[Cases] = []
    for token in postfix:
        kind, text, line = token
        arity = {"unary": 1, "binary": 2, "choice": 3, "1": 1, "2": 2}.get(kind, 0)
        operands = [stack.pop() for _ in range(arity)][::-1]
        if kind == "number":
            cases = {_number_in(text): TRUE}
        elif not operands:
            cases = look_up(token)
        elif kind == "choice":
            holds = truth_of(operands[0])
            branches = ((holds, operands[1]), (holds ^ 1, operands[2]))
            cases = _merged(
                circuit,
                ((v, circuit.conj(c, w)) for c, branch in branches for v, w in branch.items()),
            )
        elif text == "!":
            cases = cases_of(truth_of(operands[0]) ^ 1)
        elif text in logic:
            cases = cases_of(logic[text](*(truth_of(operand) for operand in operands)))
        elif kind in ("unary", "binary"):
            cases = _applied(circuit, _OPERATORS[text], [{0.0: TRUE}, *operands][-2:])
        elif text in _FUNCTIONS:
            cases = _applied(circuit, _FUNCTIONS[text], operands)
        else:
            raise ModelError(f"{source}, line {line}: {unknown('function', text, _FUNCTIONS)}")
        if (
            len(cases) > _MOST_CASES_UNCHECKED
            and len(cases := possible(circuit, cases)) > MAX_CASES
        ):
            raise LimitError(
                f"{source}, line {line}: a rate takes more than the limit of {MAX_CASES} values"
            )
        stack.append(cases)
    return stack[0]


def cases_of(literal: int) -> Cases:
    """Return the cases of the value that is 1 where `literal` holds, and 0 elsewhere."""
    return {value: holds for value, holds in ((1.0, literal), (0.0, literal ^ 1)) if holds != FALSE}


def truth_of(cases: Cases) -> int:
    """Return the literal of the states where the value is not 0."""
    return cases.get(0.0, FALSE) ^ 1


def possible(circuit: Circuit, cases: Cases) -> Cases:
    """Return the cases that occur in some state, stopping once they are more than `MAX_CASES`."""
    found: Cases = {}
    unchecked = iter(cases.items())
    while len(found) <= MAX_CASES and (some := dict(islice(unchecked, 2 * MAX_CASES))):
        formula = Formula()
        variables = formula.variables_for(circuit.support(some.values()))
        literals = formula.encode(circuit, list(some.values()), variables.__getitem__)
        pairs = zip(some.items(), literals, strict=True)
        found.update(case for case, literal in pairs if formula.is_satisfiable(literal))
    return found


def _applied(circuit: Circuit, function: Callable[..., Any], operands: list[Cases]) -> Cases:
    """Apply `function` to every combination of the operands' cases."""

    def result(values: Iterable[float]) -> float:
        with np.errstate(all="ignore"):
            value = float(function(*map(np.float64, values)))
        return math.nan if math.isnan(value) else value

    picks = product(*(cases.items() for cases in operands))
    return _merged(
        circuit,
        ((result(v for v, _ in pick), circuit.all_of(w for _, w in pick)) for pick in picks),
    )


def _merged(circuit: Circuit, cases: Iterable[tuple[float, int]]) -> Cases:
    """Merge (value, literal) pairs that have the same value, and drop those that are false."""
    merged: Cases = {}
    for value, holds in cases:
        if holds != FALSE:
            merged[value] = circuit.disj(merged.get(value, FALSE), holds)
    return dict.fromkeys(merged, TRUE) if len(merged) == 1 else merged


class _Events(NamedTuple):
    """Holds a node's schedule as it is written: an expression for each time."""

    source: str
    line: int
    values: dict[Fraction, list[Token]]


class Settings:
    """Reads ``.cfg`` files in order, into `parameters` and an initial distribution, `start`.

    A later setting replaces an earlier one. `absence` ends the message for a missing parameter.
    """

    def __init__(self, files: Sequence[CfgFile], nodes: Collection[str], absence: str) -> None:
        self.parameters: dict[str, float] = {}
        self.start: Start = {}
        self.discrete_time_at: str | None = None
        self.schedules: dict[str, _Events] = {}
        self._nodes, self._absence = nodes, absence
        self._group_of: dict[str, tuple[str, ...]] = {}
        for file in files:
            self._tokens, self._started_in_file = Tokens(*file), set[str]()
            while self._tokens.peek().kind != "end":
                if not self._tokens.skip(";"):
                    self._read_statement()
                    self._tokens.expect(";")

    def parameter(self, token: Token, place: str) -> Cases:
        """Return the value of the parameter that `token` names, or raise `ModelError`."""
        if token.text not in self.parameters:
            raise ModelError(f"{place}: {token.text} has no value{self._absence}")
        return {self.parameters[token.text]: TRUE}

    def _read_statement(self) -> None:
        tokens, first = self._tokens, self._tokens.peek()
        if first.text == "[":
            self._read_joint_start()
        elif first.kind == "name" and tokens.peek(1).text == ".":
            self._read_node_setting()
        elif first.kind in ("name", "parameter"):
            tokens.take()
            tokens.expect("=")
            value = self._number()
            if first.kind == "parameter":
                self.parameters[first.text] = value
            elif first.text in self._nodes or f"${first.text}" in self.parameters:
                meant = f"{first.text}.istate" if first.text in self._nodes else f"${first.text}"
                warn(
                    f'{tokens.place(first)}: "{first.text}" has no effect. Did you mean "{meant}"?'
                )
            elif first.text.lower() == "discrete_time":
                self.discrete_time_at = tokens.place(first) if value else None
        else:
            raise tokens.unexpected("a setting")

    def _read_node_setting(self) -> None:
        """Read a statement such as ``A.istate = 1``."""
        tokens, node = self._tokens, self._node()
        tokens.expect(".")
        setting = tokens.take("name")
        if setting.text.lower() not in _NODE_SETTINGS:
            raise ModelError(f"{tokens.place(setting)}: {node}.{setting.text} is not supported")
        tokens.expect("=")
        if setting.text.lower() == "schedule":
            self.schedules[node] = _Events(tokens.source, setting.line, self._timed_values())
            return
        value = self._number()
        if setting.text.lower() == "istate":
            on = _probability_of_on(node, value, tokens.place(setting))
            self._set_start((node,), {(0,): 1 - on, (1,): on}, setting)

    def _timed_values(self) -> dict[Fraction, list[Token]]:
        """Read a list such as ``1: 1, 2.5: $dose``. Of two equal times the last wins."""
        tokens = self._tokens
        values: dict[Fraction, list[Token]] = {}
        while not values or tokens.skip(","):
            time = Fraction(repr(_number_in(tokens.take("number").text)))
            tokens.expect(":")
            values[time] = read_expression(tokens)
        return values

    def _read_joint_start(self) -> None:
        """Read a statement such as ``[A, B].istate = 0.7 [0, 0], 0.3 [1, 1]``."""
        tokens, first = self._tokens, self._tokens.peek()
        nodes = self._bracketed(self._node)
        tokens.expect(".")
        if tokens.peek().text.lower() == "pop_istate":
            raise popmaboss_refusal(tokens.place(first), "pop_istate")
        if tokens.peek().text.lower() != "istate":
            raise tokens.unexpected('"istate"')
        tokens.take()
        tokens.expect("=")
        weights: list[tuple[tuple[int, ...], Fraction]] = []
        while not weights or tokens.skip(","):
            weight = _istate_weight(self._number(), tokens.place(first))
            levels = self._bracketed(self._number)
            if len(levels) != len(nodes) or not set(levels) <= {0, 1}:
                raise ModelError(
                    f"{tokens.place(first)}: each start needs {len(nodes)} level(s), 0 or 1"
                )
            weights.append((tuple(map(int, levels)), weight))
        self._set_start(nodes, summed_by_key(weights), first)

    def _set_start(
        self, nodes: tuple[str, ...], weights: Mapping[tuple[int, ...], Fraction], at: Token
    ) -> None:
        """Record `weights` as the initial distribution of `nodes`, in place of earlier ones."""
        place = self._tokens.place(at)
        overlaps = nodes not in self.start and not self._started_in_file.isdisjoint(nodes)
        if overlaps or len(set(nodes)) < len(nodes):
            raise ModelError(f"{place}: a node is in two groups of istate")
        self._drop_starts(set(nodes))
        self._add_start(nodes, _normalised(weights, place))
        self._started_in_file.update(nodes)

    def _drop_starts(self, nodes: set[str]) -> None:
        """Take `nodes` out of their groups, whose other nodes keep their joint distribution."""
        for group in sorted({self._group_of[node] for node in nodes if node in self._group_of}):
            chances = self.start.pop(group)
            if kept := [place for place, node in enumerate(group) if node not in nodes]:
                rest = ((tuple(levels[i] for i in kept), p) for levels, p in chances.items())
                self._add_start(tuple(group[i] for i in kept), summed_by_key(rest))

    def _add_start(self, nodes: tuple[str, ...], chances: dict[tuple[int, ...], Fraction]) -> None:
        self.start[nodes] = chances
        self._group_of |= dict.fromkeys(nodes, nodes)

    def _bracketed(self, read_item: Callable[[], Any]) -> tuple[Any, ...]:
        """Read a comma-separated list in square brackets."""
        self._tokens.expect("[")
        items = [read_item()]
        while self._tokens.skip(","):
            items.append(read_item())
        self._tokens.expect("]")
        return tuple(items)

    def _node(self) -> str:
        token = self._tokens.take("name")
        check_known("node", token.text, self._nodes, self._tokens.place(token))
        return token.text

    def _number(self) -> float:
        """Read and evaluate an expression of numbers and parameters."""
        tokens = self._tokens
        if tokens.peek().kind == "number" and tokens.peek(1).text in (";", ",", "[", "]"):
            return _number_in(tokens.take().text)  # nearly always, and far quicker

        def look_up(token: Token) -> Cases:
            if token.kind != "parameter":
                raise ModelError(
                    f'{tokens.place(token)}: expected a number, but found "{token.text}"'
                )
            return self.parameter(token, tokens.place(token))

        [value] = evaluate_postfix(read_expression(tokens), Circuit(), look_up, tokens.source)
        return value


def _istate_weight(value: float, place: str) -> Fraction:
    """Return a weight as a fraction. It may have any size, since only the ratios count."""
    if not math.isfinite(value):
        raise ModelError(f"{place}: a weight divides by 0, or is no number for another reason")
    is_in_range = 2 * _SLOWEST < value < LARGEST_RATE
    return read_rate(value, place, ModelError) if is_in_range else Fraction(repr(value))


def _normalised(
    weights: Mapping[tuple[int, ...], Fraction], place: str
) -> dict[tuple[int, ...], Fraction]:
    """Scale weights to sum to 1, without those so small that they are left over from rounding."""
    if min(map(float, weights.values())) > 2 * _SLOWEST and sum(weights.values()) == 1:
        return dict(weights)
    least = SMALLEST * sum(map(abs, weights.values()))
    kept = {levels: weight for levels, weight in weights.items() if abs(weight) > least}
    if not kept:
        raise ModelError(f"{place}: the weights of istate are all 0")
    if min(kept.values()) < 0:
        raise ModelError(f"{place}: a weight of istate must not be negative")
    total = sum(kept.values())
    return {levels: weight / total for levels, weight in kept.items()}


def _probability_of_on(node: str, value: float, place: str) -> Fraction:
    """Return the probability that ``A.istate = value`` starts the node at 1.

    MaBoSS takes the value as true or false, and as random if it is negative.
    """
    if not math.isfinite(value):
        raise ModelError(f"{place}: {node}.istate divides by 0, or is no number for another reason")
    if value > 0 and value != 1:
        warn(
            f"{place}: {node}.istate = {value:g} starts {node} at 1, as in MaBoSS. For a "
            f"probability, write [{node}].istate = 0.7 [0], 0.3 [1];"
        )
    return Fraction(1, 2) if value < 0 else Fraction(value > 0)


Attributes = dict[str, list[Token]]


def looks_like_bnd(text: str) -> bool:
    """Tell whether `text` has a ``node X {`` block."""
    block = r"^[^\S\n]*+node\s++\w++\s*+(//.*+\s*+)*+\{"
    return re.search(block, text, re.I | re.M) is not None


def read_cfg_file(path: PathLike) -> CfgFile:
    """Read the text of a ``.cfg`` file."""
    return CfgFile(decode(read_bytes(path, ModelError), str(path), ModelError), str(path))


def cfg_suffixes(suffix: str) -> tuple[str, ...]:
    """Return what may stand for the `suffix` of a ``.bnd`` in the name of its own ``.cfg``."""
    return ".cfg", ".CFG", f"{suffix}.cfg"


def read_bnd_file(text: str, path: Path, cfg: Sequence[CfgFile]) -> Model:
    """Read the text of the ``.bnd`` file at `path`, with `cfg` or else the file of its name."""
    beside = [path.with_suffix(suffix) for suffix in cfg_suffixes(path.suffix)]
    if cfg := cfg or [read_cfg_file(other) for other in beside if other.is_file()][:1]:
        return read_bnd(text, str(path), cfg)
    others = sorted(other.name for other in path.parent.glob("*.[cC][fF][gG]"))
    remedy = "Name the model's .cfg with cfg= (in init, --cfg)."
    if others:
        remedy += f" Its folder has {joined(others, 20)}."
    model = read_bnd(text, str(path), (), f" in {beside[0]}, which does not exist. {remedy}")
    warn(f"{beside[0]} does not exist, so the model has no starts of its own. {remedy}")
    return model


def read_bnd(
    text: str, source: str, cfg: Sequence[CfgFile], absence: str = ". Give a .cfg file with cfg=."
) -> Model:
    """Read a model from the text of its ``.bnd`` file, and from its ``.cfg`` files in order.

    `absence` ends the message for a parameter that has no value, if there is no ``.cfg``.
    """
    return BndRules(text, source).model(cfg, absence)


class BndRules:
    """Holds a parsed ``.bnd`` file. The models that it gives all share one circuit."""

    def __init__(self, text: str, source: str) -> None:
        check_gates(gates_written(text), source)
        self.text, self.source, self.declared = text, source, _declarations(Tokens(text, source))
        if not self.declared:
            raise ModelError(f"{source}: no rules found")
        self.circuit = LimitedCircuit(source)
        self.values: dict[tuple[str, str], Cases] = {}
        """The value of each node's attributes that read no parameter."""

    def model(self, cfg: Sequence[CfgFile], absence: str = "") -> Model:
        """Return the model under the settings of these files, which are read in order."""
        circuit, files = self.circuit, tuple(file.source for file in cfg)
        settings = Settings(cfg, self.declared, f" in {joined(files)}" if cfg else absence)
        flips = {node: _NodeReader(node, self, settings).read() for node in self.declared}
        forced = _forced_levels(flips)
        free = (own for node, own in flips.items() if node not in forced)
        written = {rate for own in free for rate in (*own.up, *own.down)}
        in_range = _rates_in_range(written - {0}, self.source)
        targets, rates = {}, {}
        for node, (logic, up, down) in flips.items():
            if node in forced:
                targets[node] = constant_target(forced[node], 1)
                continue
            pieces = _pieces(up, in_range), _pieces(down, in_range)
            bound_for = circuit.choose(circuit.atom((node, 1)), truth_of(down) ^ 1, truth_of(up))
            is_leaky = logic is not None and _leaks(logic, up, down)
            if any(pieces) or logic is not None:
                targets[node] = (logic if logic is not None and is_leaky else bound_for,)
            if is_leaky or any(rate != 1 for some in pieces for _, rate in some):
                rates[node] = pieces
        return Model(
            self.source,
            circuit,
            dict.fromkeys(self.declared, 1),
            targets,
            rates=rates,
            defaults={"updating": ASYNCHRONOUS, "forced": forced},
            named_states={ISTATE: _written_start(self.declared, settings.start)},
            cfg=tuple(cfg),
            rules_read=self.text,
            discrete_time_at=settings.discrete_time_at,
            schedules={
                node: self._schedule(node, settings, flips[node])
                for node in settings.schedules
                if node not in forced
            },
        )

    def _schedule(self, node: str, settings: Settings, flips: "_Flips") -> NodeSchedule:
        """Work out a node's schedule. MaBoSS takes each value as the probability of level 1."""
        circuit, events = self.circuit, settings.schedules[node]
        reader = _NodeReader(node, self, settings)
        values = {
            time: possible(circuit, reader.evaluate(postfix, events.source))
            for time, postfix in events.values.items()
        }
        group = next((group for group in settings.start if node in group), ())
        chances = None
        if all(len(cases) == 1 for cases in values.values()):
            chances = {Fraction(0): _chance_of_starting_on(node, group, settings.start)}
            chances |= {time: _as_chance(*cases) for time, cases in values.items()}
        is_on = circuit.atom((node, 1))
        can_flip = circuit.choose(is_on, truth_of(flips.down), truth_of(flips.up))
        return NodeSchedule(
            place=f"{events.source}, line {events.line}",
            chances=chances,
            can_flip=1.0 in possible(circuit, cases_of(can_flip)),
            has_joint_start=len(group) > 1 and 0 not in values,
        )


def _chance_of_starting_on(node: str, group: tuple[str, ...], start: Start) -> Fraction:
    """Return the probability that `node` starts at 1. Its `group` is empty if it has no istate."""
    if not group:
        return Fraction(1, 2)
    column = group.index(node)
    return sum((p for levels, p in start[group].items() if levels[column]), Fraction(0))


def _as_chance(value: float) -> Fraction:
    """Return the probability that `value` is at least a uniform draw from 0 to 1."""
    return Fraction(repr(min(value, 1.0))) if value >= _SLOWEST else Fraction(0)


def _declarations(tokens: Tokens) -> dict[str, Attributes]:
    """Read the attributes of every node, from ``node X {...}`` blocks or ``X: logic`` lines.

    As in BNET, a comma may stand for the colon, and ``targets, factors`` may come first.
    """
    declared: dict[str, Attributes] = {}
    if [tokens.peek(ahead).text.lower() for ahead in range(3)] == _HEADER:
        for _ in _HEADER:
            tokens.take()
        tokens.skip(";")
    while tokens.peek().kind != "end":
        is_block = tokens.peek().text.lower() == "node" and tokens.peek(1).kind == "name"
        if is_block:
            tokens.take()
        node = tokens.take("name")
        if not is_block and node.text.lower() in _POPULATION_BLOCKS and tokens.peek().text == "{":
            raise popmaboss_refusal(tokens.place(node), f"a {node.text.lower()} block")
        if node.text in declared:
            raise ModelError(f'{tokens.place(node)}: "{node.text}" is defined twice')
        if is_block:
            declared[node.text] = _attributes(tokens)
        else:
            if not tokens.skip(","):
                tokens.expect(":")
            declared[node.text] = {"logic": read_expression(tokens)}
        tokens.skip(";")
        check_size(len(declared), tokens.source)
    return declared


def _attributes(tokens: Tokens) -> Attributes:
    """Read one block's expressions by attribute, skipping free text such as descriptions."""
    attributes: Attributes = {}
    tokens.expect("{")
    while not tokens.skip("}"):
        name = tokens.take("name")
        tokens.expect("=")
        if name.text in attributes:
            warn(
                f'{tokens.place(name)}: "{name.text}" is given twice. As in MaBoSS, the last wins.'
            )
        if tokens.peek().kind == "text" and name.text not in _OWN_ATTRIBUTES:
            tokens.take()
        else:
            attributes[name.text] = read_expression(tokens)
        tokens.expect(";")
    return attributes


class _Flips(NamedTuple):
    """Holds a node's logic, or None if it has none, and its rates."""

    logic: int | None
    up: Cases
    down: Cases


class _NodeReader:
    """Evaluates the attributes of one node."""

    def __init__(self, node: str, rules: BndRules, settings: Settings) -> None:
        self._attributes, self._nodes = rules.declared[node], rules.declared
        self._node, self._circuit, self._source = node, rules.circuit, rules.source
        self._settings, self._known = settings, rules.values
        self._values: dict[str, Cases] = {}
        self._depth = 0

    def read(self) -> _Flips:
        """Return the node's logic and its rates.

        A missing rate is 1 where the flip agrees with the logic, and otherwise 0.
        """
        logic = truth_of(self._value("logic")) if "logic" in self._attributes else None
        up, down = (
            self._rate(name, falls)
            if name in self._attributes
            else cases_of(FALSE if logic is None else logic ^ falls)
            for falls, name in enumerate(("rate_up", "rate_down"))
        )
        self._warn_of_unused_attributes()
        return _Flips(logic, up, down)

    def evaluate(self, postfix: list[Token], source: str) -> Cases:
        """Evaluate an expression of the file `source`, which may read the node's attributes."""
        return evaluate_postfix(postfix, self._circuit, partial(self._look_up, source), source)

    def _rate(self, name: str, level: int) -> Cases:
        """Return the rate at which the node leaves `level`, with 0 for a value below our range.

        A value that the rate has only at the other level is never used, so it may be anything.
        """
        circuit, cases = self._circuit, self._value(name)
        cases = possible(circuit, cases) if len(cases) > 2 else cases
        place = f'{self._source}: "{self._node}", {name}'
        if not (odd := [r for r in cases if r and not _SLOWEST <= r <= LARGEST_RATE]):
            return cases
        is_at_level = circuit.atom((self._node, 1)) ^ level ^ 1
        used = possible(circuit, {rate: circuit.conj(cases[rate], is_at_level) for rate in odd})
        for rate in used:
            _check_odd_rate(rate, place)
        never = {rate for rate in odd if rate not in used or abs(rate) < _SLOWEST}
        return _merged(circuit, ((0.0 if r in never else r, holds) for r, holds in cases.items()))

    def _warn_of_unused_attributes(self) -> None:
        """Warn of unused attributes that look like a misspelt logic or rate.

        MaBoSS ignores them too, but the misspelling changes the model.
        """
        missing = [name for name in _OWN_ATTRIBUTES if name not in self._attributes]
        for name, postfix in self._attributes.items():
            if name in self._values:
                continue
            for meant in difflib.get_close_matches(name.lower()[:200], missing, n=1, cutoff=0.75):
                warn(
                    f'{self._source}, line {postfix[0].line}: "{name}" has no effect. '
                    f'Did you mean "{meant}"?'
                )

    def _value(self, name: str) -> Cases:
        if name not in self._values:
            self._depth += 1
            postfix = self._attributes[name]
            self._values[name] = self._known.get((self._node, name)) or self.evaluate(
                postfix, self._source
            )
            if not any(token.kind in ("parameter", "alias") for token in postfix):
                self._known[self._node, name] = self._values[name]
            self._depth -= 1
        return self._values[name]

    def _look_up(self, source: str, token: Token) -> Cases:
        place, name = f"{source}, line {token.line}", token.text.removeprefix("@")
        if token.kind == "parameter":
            return self._settings.parameter(token, place)
        known: Collection[str] = self._attributes if token.kind == "alias" else self._nodes
        check_known("attribute" if token.kind == "alias" else "node", name, known, place)
        if self._depth > _MOST_NESTED_ALIASES:
            raise ModelError(
                f"{place}: {token.text} refers to itself, or nests over {_MOST_NESTED_ALIASES} deep"
            )
        return (
            self._value(name) if token.kind == "alias" else cases_of(self._circuit.atom((name, 1)))
        )


def _check_odd_rate(rate: float, place: str) -> None:
    """Refuse a rate that is no number or is negative, and warn of one that is taken for 0."""
    if not math.isfinite(rate):
        raise ModelError(f"{place}: it divides by 0, or is no number for another reason")
    if rate <= -_SLOWEST:
        raise ModelError(f"{place}: the rate must not be negative, but is {rate}")
    if rate < _SLOWEST:
        warn(f'{place}: the rate {rate:g} is below 1e-15, so it is read as "never"')


def _forced_levels(flips: Mapping[str, _Flips]) -> dict[str, int]:
    """Return the level at which the rates of a mutation hold each node, from the start.

    A flip that another node's could beat is not taken for a mutation.
    """
    held = {
        node: (level, min(toward))
        for node, (_, up, down) in flips.items()
        for level, (toward, away) in enumerate(((down, up), (up, down)))
        if min(toward) >= _FORCING_RATE and set(away) == {0}
    }
    rivals = (max(*own.up, *own.down) for node, own in flips.items() if node not in held)
    least = max(rivals, default=0) * 10**_SAFE_DECADES
    return {node: level for node, (level, rate) in held.items() if rate >= least}


def _rates_in_range(rates: Collection[float], source: str) -> dict[float, Fraction]:
    """Return the fraction that stands for each rate, which is the rate itself if all are in range.

    Otherwise the rates that mean "at once" are lowered. Their ratios decide which flip comes first,
    so only the wide gaps between them are narrowed, and no further than is needed.
    """
    lowered: dict[float, float] = {}
    if max(rates, default=0) > LARGEST_RATE:
        ordinary = max([1.0, *(rate for rate in rates if rate <= INSTANT_RATE)])
        ladder = [ordinary, *sorted(rate for rate in rates if rate > INSTANT_RATE)]
        lowered = dict(zip(ladder, _narrowed(ladder, source), strict=True))
    return {rate: read_rate(lowered.get(rate, rate), source, ModelError) for rate in rates}


def _narrowed(ladder: list[float], source: str) -> list[float]:
    """Return rising rates with their widest ratios cut down, so that the last is in range."""
    for decades in _DECADES_TRIED:
        ratios = (min(high / low, 10.0**decades) for low, high in pairwise(ladder))
        narrowed = list(accumulate(ratios, operator.mul, initial=ladder[0]))
        if narrowed[-1] > LARGEST_RATE:
            continue
        if decades < _SAFE_DECADES:
            warn(
                f"{source}: to fit the limit of 1e15, the fastest rates are brought to within a "
                f"factor of 1e{decades} of each other. A slower flip then wins a race about once "
                f"in {10**decades:,}."
            )
        return narrowed
    raise ModelError(
        f"{source}: the rates from {ladder[0]:g} to {ladder[-1]:g} have too many different sizes "
        'to fit the limit of 1e15. Write one number for all that mean "at once".'
    )


def _pieces(cases: Cases, in_range: Mapping[float, Fraction]) -> Pieces:
    """Return the cases of a rate that are above 0, as (literal, rate) pairs."""
    return tuple((holds, in_range[rate]) for rate, holds in cases.items() if rate)


def _leaks(logic: int, up: Cases, down: Cases) -> bool:
    """Tell whether the node can always follow its logic, and can also go against it."""
    rises, falls = truth_of(up), truth_of(down)
    follows = rises in (logic, TRUE) and falls in (logic ^ 1, TRUE)
    return follows and (rises, falls) != (logic, logic ^ 1)


def _written_start(nodes: Iterable[str], start: Start) -> dict[Any, Any]:
    """Return the initial distribution as `initial` takes it, with 50/50 where istate is absent."""
    given = {node for group in start for node in group}
    evenly: dict[tuple[int, ...], Fraction] = {(0,): Fraction(1, 2), (1,): Fraction(1, 2)}
    unstated = (Factor((node,), evenly) for node in nodes if node not in given)
    return as_written((*(Factor(*group) for group in start.items()), *unstated))
