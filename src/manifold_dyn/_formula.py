"""The grammar of tied settings and of targets. Text becomes a tree of known operations, and is never run as Python."""

import operator
import re
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple, NoReturn

from ._errors import BadValue, unknown

MOST_CHARACTERS = 200
FUNCTIONS = ("sqrt", "abs", "exp", "log", "log2", "log10", "floor", "ceil", "round", "min", "max")
WORDS = ("and", "or", "not")
COMPARISONS = (">", ">=")  # the parser turns the others round

_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|[A-Za-z_]\w*|\*\*|[<>=!]=|\S", re.ASCII)
_TYPESET = str.maketrans({"≥": ">=", "≤": "<=", "−": "-", "×": "*", "\xa0": " "})
# How tightly each binds. A sign binds less than a power, so that -d^2 is -(d^2).
_NOT, _RELATION, _SIGN = 3, 4, 7
_BINDING = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "^": 8} | dict.fromkeys(
    ("<", "<=", ">", ">="), _RELATION
)
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
    ">": operator.gt,
    ">=": operator.ge,
    "and": operator.and_,
    "or": operator.or_,
}
_HINTS = {"&": "write and", "|": "write or", "~": "write not", "λ": "write lam", "η": "write eta"}
_HINTS |= dict.fromkeys(("=", "==", "!="), "compare with <, <=, > or >=")


class Node(NamedTuple):
    operation: str
    arguments: tuple["Tree", ...]


Tree = Node | str | float  # a text is a name


def parse(text: str, what: str, condition: bool = False) -> Tree:
    """A number, or else a condition. `what` begins each message."""
    if len(text) > MOST_CHARACTERS:
        raise BadValue(f"{what} has {len(text):,} characters; a formula has at most {MOST_CHARACTERS}")
    parser = _Parser(text, f"{what}={text!r}")
    tree = parser.expression(0)
    if parser.tokens:
        parser.unexpected("an operator")
    return parser.of_kind(tree, condition)


def is_condition(tree: Tree) -> bool:
    return isinstance(tree, Node) and tree.operation in (*COMPARISONS, *WORDS)


def names_in(tree: Tree) -> Iterator[str]:
    if isinstance(tree, str):
        yield tree
    elif isinstance(tree, Node):
        for argument in tree.arguments:
            yield from names_in(argument)


def renamed(tree: Tree, name_for: Callable[[str], str]) -> Tree:
    if isinstance(tree, Node):
        return Node(tree.operation, tuple(renamed(argument, name_for) for argument in tree.arguments))
    return name_for(tree) if isinstance(tree, str) else tree


def evaluate(tree: Tree, known: Mapping[str, Any], xp: Any) -> Any:
    """With NumPy or jax.numpy."""
    if not isinstance(tree, Node):
        # Python's own floats raise at a division by zero, and turn complex under a root.
        return known[tree] if isinstance(tree, str) else tree if isinstance(tree, int) else xp.float64(tree)
    arguments = [evaluate(argument, known, xp) for argument in tree.arguments]
    if tree.operation in ("min", "max"):
        return reduce(xp.minimum if tree.operation == "min" else xp.maximum, arguments)
    function = _OPERATORS.get(tree.operation) or getattr(xp, "rint" if tree.operation == "round" else tree.operation)
    return function(*arguments)


def _negated(condition: Any) -> Node:
    """With no `not` left in it, a condition fails wherever its values are NaN."""
    operation, (left, right) = condition
    if operation in COMPARISONS:
        return Node(">=" if operation == ">" else ">", (right, left))
    return Node("or" if operation == "and" else "and", (_negated(left), _negated(right)))


class _Parser:
    def __init__(self, text: str, what: str) -> None:
        tokens = _TOKEN.findall(text.translate(_TYPESET))
        self.tokens = [{"**": "^"}.get(token, token.lower() if token.lower() in WORDS else token) for token in tokens]
        self._what = what

    def expression(self, tighter_than: int) -> Tree:
        left, compared = self._operand(), None
        while self.tokens and (binding := _BINDING.get(self.tokens[0], 0)) > tighter_than:
            sign = self.tokens.pop(0)
            right = self.of_kind(self.expression(binding - (sign == "^")), sign in WORDS)
            if binding != _RELATION:
                left, compared = Node(sign, (self.of_kind(left, sign in WORDS), right)), None
                continue
            sides = (self.of_kind(left, False) if compared is None else compared, right)
            link = Node(sign.replace("<", ">"), sides[::-1] if "<" in sign else sides)
            left, compared = link if compared is None else Node("and", (left, link)), right
        return left

    def of_kind(self, tree: Tree, condition: bool) -> Tree:
        if condition and not is_condition(tree):
            self._fail("a number stands where a condition is needed, such as alignment >= 0.9")
        if is_condition(tree) and not condition:
            self._fail("a condition stands where a number is needed")
        return tree

    def unexpected(self, wanted: str) -> NoReturn:
        if not self.tokens:
            self._fail(f"it ends where {wanted} is needed")
        hint = f"; {_HINTS[self.tokens[0]]}" if self.tokens[0] in _HINTS else ""
        self._fail(f"{self.tokens[0]!r} stands where {wanted} is needed{hint}")

    def _operand(self) -> Tree:
        if self._takes("not"):
            return _negated(self.of_kind(self.expression(_NOT), True))
        if self._takes("+"):
            return self.of_kind(self.expression(_SIGN), False)
        if self._takes("-"):
            inner = self.of_kind(self.expression(_SIGN), False)
            return -inner if isinstance(inner, float) else Node("negative", (inner,))
        if self._takes("("):
            return self._closed(self.expression(0))
        if not self.tokens or self.tokens[0] in WORDS or not re.match(r"\w|\.\d", self.tokens[0], re.ASCII):
            self.unexpected("a number or a name")
        token = self.tokens.pop(0)
        if token[0] in ".0123456789":
            return float(token)
        return self._call(token.lower()) if self._takes("(") else token

    def _call(self, function: str) -> Tree:
        if function not in FUNCTIONS:
            self._fail(unknown("function", function, FUNCTIONS))
        arguments = [self.of_kind(self.expression(0), False)]
        while self._takes(","):
            arguments.append(self.of_kind(self.expression(0), False))
        if (len(arguments) > 1) != (function in ("min", "max")):
            self._fail(f"{function} takes {'one number' if len(arguments) > 1 else 'two numbers or more'}")
        return self._closed(Node(function, tuple(arguments)))

    def _closed(self, tree: Tree) -> Tree:
        if not self._takes(")"):
            self.unexpected("')'")
        return tree

    def _takes(self, token: str) -> bool:
        found = self.tokens[:1] == [token]
        del self.tokens[: int(found)]
        return found

    def _fail(self, cause: str) -> NoReturn:
        raise BadValue(f"{self._what} cannot be read: {cause}")
