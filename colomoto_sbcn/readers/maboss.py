"""Read MaBoSS's ``.bnd`` and ``.cfg`` files.

In the ``.bnd`` file, a node flips at ``rate_up`` while off, and at ``rate_down`` while on. The
``.cfg`` file gives the parameters and the initial states. Its simulation settings are not read.

An expression in either file is parsed into postfix order. Its value may depend on the state, so it
evaluates to `Cases`: every value that it can take, with the condition for each.
"""

import difflib
import math
import operator
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from fractions import Fraction
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import LimitError, ModelError, shorten, unknown
from ..logic.circuit import FALSE, TRUE, Circuit
from ..logic.parser import MAX_NESTING
from ..logic.satisfiability import Formula
from ..model.distributions import Factor, as_written
from ..model.dynamics import ASYNCHRONOUS
from ..model.numbers import read_rate
from ..model.rules import Model, Pieces, constant_target
from .files import check_decoded, decode, read_bytes

_TOKEN = re.compile(
    r"""(?P<skip>(?u:\s)+|//[^\n]*|\#[^\n]*|/\*.*?\*/)
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?!\w))
    |(?P<name>[A-Za-z_]\w*)|(?P<parameter>\$\w+)|(?P<alias>@\w+)|(?P<text>"(?:[^"\\]|\\.)*+")
    |(?P<sign>&&|\|\||[<>=!]=|/\*|.)""",
    re.VERBOSE | re.DOTALL | re.ASCII,
)
_SPELLINGS = {"and": "&", "&&": "&", "or": "|", "||": "|", "xor": "^", "not": "!"}
_CONSTANTS = {"true": "1", "false": "0"}
_BINARY = {"^": 2, "|": 3, "&": 4, "==": 5, "!=": 5, "<": 6, ">": 6, "<=": 6, ">=": 6}
_BINARY |= {"+": 7, "-": 7, "*": 8, "/": 8}
_BINDING = {"choice": 1, "unary": 9}

MAX_CASES = 256
_MOST_CASES_UNCHECKED = 8

Cases = dict[float, int]
"""An expression's values, each with the literal of its states. Infinity means undefined."""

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
    "log": math.log,
    "exp": lambda power, base=math.e: math.pow(base, power),
}

_NODE_SETTINGS = ("istate", "is_internal", "refstate", "in_graph")

Start = dict[tuple[str, ...], dict[tuple[int, ...], Fraction]]
"""The joint initial distribution of each group of nodes that has an istate."""

_FORCING_RATE = 1e50
"""The least rate taken for a mutation, which pyMaBoSS writes as a practically infinite rate."""
_MOST_NESTED_ALIASES = 50
_OWN_ATTRIBUTES = ("logic", "rate_up", "rate_down")


class Token(NamedTuple):
    """Holds one word or sign of a file, with its kind and its line number."""

    kind: str
    text: str
    line: int


class Tokens:
    """Splits a file into tokens, without its comments, and hands them out in order."""

    def __init__(self, text: str, source: str) -> None:
        self.source, self._tokens, self._next = source, list[Token](), 0
        line = 1
        for found in _TOKEN.finditer(text):
            kind, word = found.lastgroup or "", found[0]
            if word.lower() in _SPELLINGS:
                kind, word = "sign", _SPELLINGS[word.lower()]
            elif word.lower() in _CONSTANTS:
                kind, word = "number", _CONSTANTS[word.lower()]
            if kind == "sign":
                check_decoded(word, f"{source}, line {line}", ModelError)
            if word == "/*":
                raise ModelError(f"{source}, line {line}: a comment is never closed")
            if kind != "skip":
                self._tokens.append(Token(kind, word, line))
            line += word.count("\n")
        self._end = Token("end", "the end of the file", line)

    def peek(self, ahead: int = 0) -> Token:
        """Return the token `ahead` places after the next one, without consuming anything."""
        place = self._next + ahead
        return self._tokens[place] if place < len(self._tokens) else self._end

    def take(self, kind: str | None = None) -> Token:
        """Consume and return the next token, which must be of `kind` if that is given."""
        if kind and self.peek().kind != kind:
            raise self.unexpected(f"a {kind}")
        self._next += 1
        return self.peek(-1)

    def skip(self, text: str) -> bool:
        """Consume the next token if it is `text`, and tell whether it was."""
        is_next = self.peek().text == text
        self._next += is_next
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
            cases = {float(text): TRUE}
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
    """Return the cases that occur in some state."""
    formula = Formula()
    variables = formula.variables_for(circuit.support(cases.values()))
    literals = formula.encode(circuit, list(cases.values()), variables.__getitem__)
    pairs = zip(cases.items(), literals, strict=True)
    return dict(case for case, literal in pairs if formula.is_satisfiable(literal))


def _applied(circuit: Circuit, function: Callable[..., Any], operands: list[Cases]) -> Cases:
    """Apply `function` to every combination of the operands' cases."""

    def result(values: Iterable[float]) -> float:
        try:
            value = float(function(*values))
        except (ArithmeticError, ValueError):
            return math.inf
        return value if math.isfinite(value) else math.inf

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


class Settings:
    """Reads a ``.cfg`` file into its `parameters` and its initial distribution, `start`."""

    def __init__(self, text: str, source: str, nodes: Collection[str]) -> None:
        self.parameters: dict[str, float] = {}
        self.start: Start = {}
        self._tokens, self._nodes = Tokens(text, source), nodes
        while self._tokens.peek().kind != "end":
            if not self._tokens.skip(";"):
                self._read_statement()
                self._tokens.expect(";")

    def parameter(self, token: Token, place: str) -> Cases:
        """Return the value of the parameter that `token` names, or raise `ModelError`."""
        if token.text not in self.parameters:
            raise ModelError(f"{place}: {token.text} has no value in {self._tokens.source}")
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
                warnings.warn(
                    f'{tokens.place(first)}: "{first.text}" has no effect. Did you mean "{meant}"?',
                    stacklevel=2,
                )
            elif first.text.lower() == "discrete_time" and value:
                warnings.warn(
                    f"{tokens.place(first)}: discrete_time is ignored. Time is continuous here, "
                    "and averages differ from those of the chain of jumps.",
                    stacklevel=2,
                )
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
        value = self._number()
        if setting.text.lower() == "istate":
            on = _probability_of_on(node, value, tokens.place(setting))
            self._set_start((node,), {(0,): 1 - on, (1,): on}, setting)

    def _read_joint_start(self) -> None:
        """Read a statement such as ``[A, B].istate = 0.7 [0, 0], 0.3 [1, 1]``."""
        tokens, first = self._tokens, self._tokens.peek()
        nodes = self._bracketed(self._node)
        tokens.expect(".")
        if tokens.peek().text.lower() != "istate":
            raise tokens.unexpected('"istate"')
        tokens.take()
        tokens.expect("=")
        weights: dict[tuple[int, ...], Fraction] = {}
        while not weights or tokens.skip(","):
            weight = read_rate(self._number(), tokens.place(first), ModelError)
            levels = self._bracketed(self._number)
            if len(levels) != len(nodes) or not set(levels) <= {0, 1}:
                raise ModelError(
                    f"{tokens.place(first)}: each start needs {len(nodes)} level(s), 0 or 1"
                )
            state = tuple(map(int, levels))
            weights[state] = weights.get(state, 0) + weight
        self._set_start(nodes, weights, first)

    def _set_start(
        self, nodes: tuple[str, ...], weights: Mapping[tuple[int, ...], Fraction], at: Token
    ) -> None:
        """Normalise `weights`, and record them as the initial distribution of `nodes`."""
        place, total = self._tokens.place(at), sum(weights.values())
        if not total:
            raise ModelError(f"{place}: the weights of istate are all 0")
        others = (node for group in self.start if group != nodes for node in group)
        if len(set(nodes)) < len(nodes) or not set(nodes).isdisjoint(others):
            raise ModelError(f"{place}: a node is in two groups of istate")
        self.start[nodes] = {levels: weight / total for levels, weight in weights.items() if weight}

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
        if token.text not in self._nodes:
            raise ModelError(
                f"{self._tokens.place(token)}: {unknown('node', token.text, self._nodes)}"
            )
        return token.text

    def _number(self) -> float:
        """Read and evaluate an expression of numbers and parameters."""
        tokens = self._tokens

        def look_up(token: Token) -> Cases:
            if token.kind != "parameter":
                raise ModelError(
                    f'{tokens.place(token)}: expected a number, but found "{token.text}"'
                )
            return self.parameter(token, tokens.place(token))

        [value] = evaluate_postfix(read_expression(tokens), Circuit(), look_up, tokens.source)
        return value


def _probability_of_on(node: str, value: float, place: str) -> Fraction:
    """Return the probability that ``A.istate = value`` starts the node at 1.

    MaBoSS takes the value as true or false, and as random if it is negative.
    """
    if math.isinf(value):
        raise ModelError(f"{place}: {node}.istate divides by 0, or is no number for another reason")
    if value > 0 and value != 1:
        warnings.warn(
            f"{place}: {node}.istate = {value:g} starts {node} at 1, as in MaBoSS. For a "
            f"probability, write [{node}].istate = 0.7 [0], 0.3 [1];",
            stacklevel=2,
        )
    return Fraction(1, 2) if value < 0 else Fraction(value > 0)


Attributes = dict[str, list[Token]]


def looks_like_bnd(text: str) -> bool:
    """Tell whether `text` has a ``node X {`` block."""
    return re.search(r"^\s*node\s+\w+\s*(//.*\s*)*\{", text, re.I | re.M) is not None


def read_bnd_file(text: str, path: Path) -> Model:
    """Read the text of the ``.bnd`` file at `path`, with the ``.cfg`` file beside it if any."""
    beside = [path.with_suffix(suffix) for suffix in (".cfg", ".CFG", f"{path.suffix}.cfg")]
    found = next((other for other in beside if other.is_file()), None)
    if found is None:
        model = read_bnd(text, str(path), "", f"{beside[0]}, which does not exist")
        warnings.warn(
            f"{beside[0]} does not exist, so the model has no starts of its own", stacklevel=2
        )
        return model
    return read_bnd(
        text, str(path), decode(read_bytes(found, ModelError), str(found), ModelError), str(found)
    )


def read_bnd(text: str, source: str, settings_text: str, settings_source: str) -> Model:
    """Read a model from the texts of its ``.bnd`` and ``.cfg`` files."""
    declared = _declarations(Tokens(text, source))
    if not declared:
        raise ModelError(f"{source}: no rules found")
    settings, circuit = Settings(settings_text, settings_source, declared), Circuit()
    targets, rates, forced = {}, {}, {}
    for node in declared:
        logic, up, down = _NodeReader(node, declared, settings, circuit, source).read()
        if (level := _forced_level(up, down)) is not None:
            targets[node], forced[node] = constant_target(level, 1), level
            continue
        place = f'{source}: "{node}"'
        pieces = (
            _pieces(circuit, up, f"{place}, rate_up"),
            _pieces(circuit, down, f"{place}, rate_down"),
        )
        bound_for = circuit.choose(circuit.atom((node, 1)), truth_of(down) ^ 1, truth_of(up))
        is_leaky = logic is not None and _leaks(logic, up, down)
        if any(pieces) or logic is not None:
            targets[node] = (logic if logic is not None and is_leaky else bound_for,)
        if is_leaky or any(rate != 1 for some in pieces for _, rate in some):
            rates[node] = pieces
    return Model(
        source,
        circuit,
        dict.fromkeys(declared, 1),
        targets,
        rates=rates,
        defaults={"updating": ASYNCHRONOUS, "forced": forced},
        named_states={"istate": _written_start(declared, settings.start)},
    )


def _declarations(tokens: Tokens) -> dict[str, Attributes]:
    """Read the attributes of every node, from ``node X {...}`` blocks or ``X: logic`` lines."""
    declared: dict[str, Attributes] = {}
    while tokens.peek().kind != "end":
        is_block = tokens.peek().text.lower() == "node" and tokens.peek(1).kind == "name"
        if is_block:
            tokens.take()
        node = tokens.take("name")
        if node.text in declared:
            raise ModelError(f'{tokens.place(node)}: "{node.text}" is defined twice')
        if is_block:
            declared[node.text] = _attributes(tokens)
        else:
            tokens.expect(":")
            declared[node.text] = {"logic": read_expression(tokens)}
        tokens.skip(";")
    return declared


def _attributes(tokens: Tokens) -> Attributes:
    """Read one block's expressions by attribute, skipping free text such as descriptions."""
    attributes: Attributes = {}
    tokens.expect("{")
    while not tokens.skip("}"):
        name = tokens.take("name")
        tokens.expect("=")
        if name.text in attributes:
            raise ModelError(f'{tokens.place(name)}: "{name.text}" is given twice')
        if tokens.peek().kind == "text" and name.text not in _OWN_ATTRIBUTES:
            tokens.take()
        else:
            attributes[name.text] = read_expression(tokens)
        tokens.expect(";")
    return attributes


class _NodeReader:
    """Evaluates the attributes of one node."""

    def __init__(
        self,
        node: str,
        declared: Mapping[str, Attributes],
        settings: Settings,
        circuit: Circuit,
        source: str,
    ) -> None:
        self._attributes, self._nodes, self._settings = declared[node], declared, settings
        self._circuit, self._source = circuit, source
        self._values: dict[str, Cases] = {}
        self._depth = 0

    def read(self) -> tuple[int | None, Cases, Cases]:
        """Return the node's logic, or None if it has none, and its rates up and down.

        A missing rate is 1 where the flip agrees with the logic, and otherwise 0.
        """
        logic = truth_of(self._value("logic")) if "logic" in self._attributes else None
        up, down = (
            self._value(name)
            if name in self._attributes
            else cases_of(FALSE if logic is None else logic ^ falls)
            for falls, name in enumerate(("rate_up", "rate_down"))
        )
        self._warn_of_unused_attributes()
        return logic, up, down

    def _warn_of_unused_attributes(self) -> None:
        """Warn of unused attributes that look like a misspelt logic or rate.

        MaBoSS ignores them too, but the misspelling changes the model.
        """
        missing = [name for name in _OWN_ATTRIBUTES if name not in self._attributes]
        for name, postfix in self._attributes.items():
            if name in self._values:
                continue
            for meant in difflib.get_close_matches(name.lower()[:200], missing, n=1, cutoff=0.75):
                warnings.warn(
                    f'{self._source}, line {postfix[0].line}: "{name}" has no effect. '
                    f'Did you mean "{meant}"?',
                    stacklevel=2,
                )

    def _value(self, name: str) -> Cases:
        if name not in self._values:
            self._depth += 1
            postfix = self._attributes[name]
            self._values[name] = evaluate_postfix(
                postfix, self._circuit, self._look_up, self._source
            )
            self._depth -= 1
        return self._values[name]

    def _look_up(self, token: Token) -> Cases:
        place, name = f"{self._source}, line {token.line}", token.text.removeprefix("@")
        if token.kind == "parameter":
            return self._settings.parameter(token, place)
        known: Collection[str] = self._attributes if token.kind == "alias" else self._nodes
        if name not in known:
            raise ModelError(
                f"{place}: {unknown('attribute' if token.kind == 'alias' else 'node', name, known)}"
            )
        if self._depth > _MOST_NESTED_ALIASES:
            raise ModelError(
                f"{place}: {token.text} refers to itself, or nests over {_MOST_NESTED_ALIASES} deep"
            )
        return (
            self._value(name) if token.kind == "alias" else cases_of(self._circuit.atom((name, 1)))
        )


def _forced_level(up: Cases, down: Cases) -> int | None:
    """Return the level at which the rates of a mutation hold the node, or None."""
    for level, (toward, away) in enumerate(((down, up), (up, down))):
        if _FORCING_RATE <= min(toward) < math.inf and set(away) == {0}:
            return level
    return None


def _pieces(circuit: Circuit, cases: Cases, place: str) -> Pieces:
    """Check a rate, and return its cases above 0 as (literal, rate) pairs."""
    if len(cases) > 2 or min(cases) < 0 or math.inf in cases:
        cases = possible(circuit, cases)
    if math.inf in cases:
        raise ModelError(f"{place}: it divides by 0, or is no number for another reason")
    return tuple(
        (holds, read_rate(rate, place, ModelError)) for rate, holds in cases.items() if rate
    )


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
