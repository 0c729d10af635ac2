"""Read BoolNet's operators in a rule: counting, iterators, delays and the time.

A delayed value ``X[-3]`` becomes a node that copies ``X[-2]``, which copies X. The time becomes a
node that rises by one level a step.
"""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from itertools import groupby, islice

from ..errors import shorten
from ..logic.circuit import Circuit
from ..logic.parser import CONSTANT_WORDS, MAX_NESTING, TOO_DEEP, ExpressionError, Parser
from ..model.rules import MAX_LEVEL

MAX_DELAY = 1_000
MAX_UNROLLED_TOKENS = 1_000_000

_COUNTS = ("all", "any", "maj", "sumgt", "sumlt", "sumis")
_TIMES = ("timeis", "timelt", "timegt")
OPERATOR_NAMES = frozenset(_COUNTS + _TIMES)
_SYMBOLS = {"all": "&", "any": "|"}
_CALL = re.compile(rf"\b({'|'.join(_COUNTS + _TIMES)})\s*\(", re.I)
_ITERATOR = re.compile(r"\[\s*([^\W\d]\w*)\s*=([^=.]+)\.\.([^=.]+)\]")
_TERM = re.compile(r"\s*([-+]?)\s*(\w+)\s*")


def uses_operators(text: str) -> bool:
    """Tell whether a rule may use BoolNet's operators, and so needs an `OperatorReader`."""
    if "[" in text:
        return True
    lowered = text.lower()  # plain searches are far quicker, and a rule may be very long
    return any(name in lowered for name in _COUNTS + _TIMES) and bool(_CALL.search(text))


def delayed_name(node: str, delay: int) -> str:
    """Return the name of the node's value `delay` steps ago. As in BoolNet, ``X[-1]`` is X."""
    return f"{node}[-{delay}]" if delay > 1 else node


@dataclass
class _Call:
    """Holds an operator whose arguments are being read. The whole rule is a call with no name."""

    name: str
    position: int
    iterator: str = ""
    times: range = range(1)
    argument_start: int = 0
    lap: int = 0
    depth: int = 0
    tokens: list[str | int] = field(default_factory=list)
    positions: list[int] = field(default_factory=list)
    calls: dict[int, int] = field(default_factory=dict)
    """The parse tree of each call within the argument, by its place in `tokens`."""
    arguments: dict[int, int] = field(default_factory=dict)
    """The arguments' literals by parse tree, because BoolNet counts equal trees once."""


class _Trees:
    """Numbers parse trees as BoolNet builds them, so that equal trees have one number.

    The number of a negated tree is ``tree ^ 1``. Parentheses round one operand leave no trace, a
    chain of & or of | is one node, and the order of operands counts.
    """

    def __init__(self, parser: Parser) -> None:
        self._parser, self._numbers = parser, dict[Hashable, int]()

    def node(self, *parts: str | int) -> int:
        """Return the number of the tree with this operator and these operands."""
        return self._numbers.setdefault(parts, 2 * len(self._numbers))

    def of_argument(self, call: _Call) -> int:
        """Return the tree of the tokens that `call` has collected, which must be well formed."""
        groups: list[list[str | int]] = [[]]
        for place, token in enumerate(call.tokens):
            meaning = self._parser.meaning(token)
            if meaning == "(":
                groups.append([])
            elif meaning == ")" or isinstance(meaning, int):
                if meaning == ")":
                    tree = self._chain(groups.pop())
                else:
                    tree = call.calls[place] if place in call.calls else self.node("leaf", meaning)
                while groups[-1][-1:] == ["!"]:
                    groups[-1].pop()
                    tree ^= 1
                groups[-1].append(tree)
            else:
                groups[-1].append(meaning)
        return self._chain(groups[0])

    def _chain(self, items: list[str | int]) -> int:
        """Return the tree of operands with operators between them, where & binds before |."""
        runs = (run for is_or, run in groupby(items, lambda item: item == "|") if not is_or)
        terms = [self._joined("&", [item for item in run if item != "&"]) for run in runs]
        return self._joined("|", [*terms])

    def _joined(self, symbol: str, operands: list[str | int]) -> int:
        return int(operands[0]) if len(operands) == 1 else self.node(symbol, *operands)


class OperatorReader:
    """Parses rules that use BoolNet's operators.

    `delays` records the longest delay of each node, and `last_time` the latest time that is read.
    """

    def __init__(self, parser: Parser, clock: str) -> None:
        self._parser, self._clock = parser, clock
        self.delays: dict[str, int] = {}
        self.last_time = 0
        self._work, self._trees = 0, _Trees(parser)

    def parse(self, text: str) -> int:
        """Return the literal of a rule, or raise `ExpressionError` with an offset into `text`."""
        try:
            tokens = list(islice(self._parser.tokenizer.split(text), MAX_UNROLLED_TOKENS + 1))
            if len(tokens) > MAX_UNROLLED_TOKENS:
                raise ExpressionError(f"longer than the limit of {MAX_UNROLLED_TOKENS:,} words")
            return self._read(tokens)
        except ExpressionError as error:
            error.offset = self._parser.tokenizer.offset(text, error.offset or 0)
            raise

    def _read(self, tokens: list[str]) -> int:
        """Return the literal of `tokens`, keeping nested calls on a stack.

        An iterator is unrolled by going back over its argument once for each of its values.
        """
        calls, times, position = [_Call("", 0)], dict[str, int](), 0
        while position < len(tokens):
            try:
                position = self._advance(tokens, position, calls, times)
            except ExpressionError as error:
                error.offset = position if error.offset is None else error.offset
                raise
        if len(calls) > 1:
            raise ExpressionError(f'"{calls[-1].name}(" is never closed', calls[-1].position)
        return self._argument(calls[0], position)

    def _advance(
        self, tokens: list[str], position: int, calls: list[_Call], times: dict[str, int]
    ) -> int:
        """Handle the token at `position`, and return the position to read next."""
        call, token = calls[-1], tokens[position]
        following = tokens[position + 1] if position + 1 < len(tokens) else ""
        self._work += bool(times)
        if self._work > MAX_UNROLLED_TOKENS:
            raise ExpressionError(
                f"iterators unroll past the limit of {MAX_UNROLLED_TOKENS:,} words"
            )
        if token.lower() in _COUNTS + _TIMES and (following == "(" or "=" in following[1:]):
            if len(calls) > MAX_NESTING:
                raise ExpressionError(TOO_DEEP)
            calls.append(_opened(tokens, position, times))
            return calls[-1].argument_start
        if call.name and not call.depth and token in (",", ")"):
            return self._end_argument(tokens, position, calls, times)
        call.depth += (token == "(") - (token == ")")
        call.positions.append(position)
        if len(following) > 1 and following[0] == "[":
            call.tokens.append(self._delayed(token, _time(following[1:-1], times)))
            return position + 2
        call.tokens.append(token)
        return position + 1

    def _end_argument(
        self, tokens: list[str], position: int, calls: list[_Call], times: dict[str, int]
    ) -> int:
        """Finish an argument at a comma or a closing bracket, and return the next position."""
        call, is_last = calls[-1], tokens[position] == ")"
        if is_last and call.name not in ("all", "any", "maj"):
            return self._close(calls, times, _whole_number(call), position)
        literal = self._argument(call, position)
        call.arguments[self._trees.of_argument(call)] = literal
        call.tokens, call.positions, call.calls = [], [], {}
        call.lap = (call.lap + 1) % len(call.times)
        if call.iterator:
            times[call.iterator] = call.times[call.lap]
        if not call.lap:
            if is_last:
                return self._close(calls, times, 0, position)
            call.argument_start = position + 1
        return call.argument_start

    def _close(self, calls: list[_Call], times: dict[str, int], number: int, position: int) -> int:
        """Hand the innermost call's literal to the call around it, and return the next position."""
        call = calls.pop()
        times.pop(call.iterator, None)
        arguments = list(call.arguments.values())
        if bool(arguments) == (call.name in _TIMES):
            example = "3" if call.name in _TIMES else "A, B, 1"
            raise ExpressionError(f"write it as in {call.name}({example})", call.position)
        if call.name in _TIMES:
            literal = self._at_time(call.name, number)
        else:
            literal = _counted(self._parser.circuit, call.name, arguments, number)
        parts = [_SYMBOLS[call.name]] if call.name in _SYMBOLS else [f"{call.name} {number}"]
        calls[-1].calls[len(calls[-1].tokens)] = self._trees.node(*parts, *call.arguments)
        calls[-1].tokens.append(literal)
        calls[-1].positions.append(call.position)
        return position + 1

    def _argument(self, call: _Call, end: int) -> int:
        """Parse the tokens that `call` has collected, which end at the position `end`."""
        try:
            return self._parser.parse_tokens(call.tokens)
        except ExpressionError as error:
            error.offset = [*call.positions, end][error.offset or 0]
            raise

    def _delayed(self, token: str, time: int) -> str | int:
        """Return the literal of a node at an earlier `time`, or the token itself for time -1."""
        name = token.strip("\"'")
        if not re.match(r"""[\w"']""", token) or token.lower() in CONSTANT_WORDS:
            raise ExpressionError(f'only a node can have a delay, not "{shorten(token)}"')
        if time > -1:
            raise ExpressionError(f"the time of {name} must be -1 or earlier, not {time}")
        if -time > MAX_DELAY:
            raise ExpressionError(f"a delay of {-time:,} is above the limit of {MAX_DELAY:,}")
        if time == -1:
            return token
        node, top = self._parser.variable(name)
        if top > 1:
            raise ExpressionError(f'"{name}" has several levels, so it cannot have a delay')
        self.delays[node] = max(self.delays.get(node, 1), -time)
        return self._parser.circuit.atom((delayed_name(node, -time), 1))

    def _at_time(self, name: str, time: int) -> int:
        """Return the literal of ``timeis``, ``timelt`` or ``timegt``.

        The state of time k is computed while the clock shows k - 1.
        """
        if time > MAX_LEVEL:
            raise ExpressionError(f"the time {time:,} is above the limit of {MAX_LEVEL}")
        self.last_time = max(self.last_time, time)
        return _compared(
            self._parser.circuit,
            lambda k: self._parser.circuit.at_least(self._clock, k - 1, MAX_LEVEL),
            name[-2:],
            time,
        )


def _opened(tokens: list[str], position: int, times: dict[str, int]) -> _Call:
    """Return the call that starts at `position`, and enter its iterator, if any, in `times`."""
    call = _Call(tokens[position].lower(), position, argument_start=position + 2)
    if tokens[position + 1] == "(":
        return call
    written = _ITERATOR.fullmatch(tokens[position + 1])
    if not written or tokens[position + 2 : position + 3] != ["("] or call.name in _TIMES:
        raise ExpressionError("write an iterator as in all[t=-3..-1](A[t])")
    if written[1] in times:
        raise ExpressionError(f'the iterator "{written[1]}" is already in use')
    first, last = sorted(_time(end, times) for end in written.groups()[1:])
    call.iterator = written[1]
    call.times = range(first, last + 1)
    call.argument_start = position + 3
    times[call.iterator] = first
    return call


def _time(written: str, times: dict[str, int]) -> int:
    """Evaluate a sum of whole numbers and iterators, whose current values are in `times`."""
    total = end = 0
    while (term := _TERM.match(written, end)) and (term[1] or not end):
        sign, word = term.groups()
        if word not in times and not re.fullmatch(r"\d{1,9}", word):
            break
        total += (times[word] if word in times else int(word)) * (-1 if sign == "-" else 1)
        end = term.end()
    if not written or end < len(written):
        raise ExpressionError(
            f'"{shorten(written)}" is not a time, such as -2. A letter must be the iterator of an '
            "all[...] or any[...] around it"
        )
    return total


def _whole_number(call: _Call) -> int:
    """Read the last argument of `call` as a whole number."""
    written = " ".join(token if isinstance(token, str) else "?" for token in call.tokens)
    if not re.fullmatch(r"\d{1,9}", written):
        raise ExpressionError(f'the last argument of "{call.name}" must be a whole number')
    return int(written)


def _counted(circuit: Circuit, name: str, arguments: list[int], number: int) -> int:
    """Return the literal of the counting operator `name`, with `number` as its threshold."""
    if name in ("all", "any"):
        return circuit.all_of(arguments) if name == "all" else circuit.any_of(arguments)
    relation, number = ("gt", len(arguments) // 2) if name == "maj" else (name[-2:], number)
    return _compared(circuit, lambda k: circuit.count_at_least(arguments, k), relation, number)


def _compared(circuit: Circuit, at_least: Callable[[int], int], relation: str, number: int) -> int:
    """Return the literal that compares a count with `number` by "gt", "lt" or "is".

    ``at_least(k)`` is the literal that holds where the count is at least k.
    """
    if relation == "gt":
        return at_least(number + 1)
    if relation == "lt":
        return at_least(number) ^ 1
    return circuit.conj(at_least(number), at_least(number + 1) ^ 1)
