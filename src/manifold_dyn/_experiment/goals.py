"""The `targets` argument: named conditions on the observables."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import xarray as xr

from .._errors import BadType, BadValue
from .._formula import COMPARISONS, Node, Tree, names_in, parse
from .._model.targets import FIRST, NO_TARGETS, Target, Targets, level_name
from .._values import short
from .ties import ANY_NUMBER, Ties, read_name

MOST_TARGETS = 8
MOST_COMPARISONS = 16  # in all of them
_HIGHEST_POWER = 8
# Every backend has these. With any other, a sweep could take another kernel than its history, and round otherwise.
_ON_OBSERVABLES = ("+", "-", "*", "/", "^", "negative", "sqrt", "abs", "min", "max")


@dataclass(frozen=True)
class Goals:
    texts: tuple[tuple[str, str], ...] = ()  # each name, with its condition as it was written
    targets: Targets = NO_TARGETS
    levels: tuple[Any, ...] = ()

    @property
    def level_names(self) -> list[str]:
        return list(map(level_name, range(len(self.levels))))

    def with_values(self, values: Mapping[str, Any]) -> Self:
        return replace(self, levels=tuple(map(values.get, self.level_names, self.levels))) if self.levels else self


def read_goals(
    given: object, observables: Collection[str], ties: Ties, taken: Collection[str]
) -> tuple[Goals, dict[str, xr.Variable]]:
    """With the table of each level: each part of a condition that has no observable in it."""
    if given is None:
        return Goals(), {}
    if not isinstance(given, Mapping) or not all(isinstance(text, str) for text in given.values()):
        raise BadType(
            f"targets={short(given)} must be a dict from names to conditions, as in {{'done': 'loss < 0.01'}}"
        )
    if len(given) > MOST_TARGETS:
        raise BadValue(f"targets has {len(given)} entries; at most {MOST_TARGETS} are watched")
    levels: dict[str, xr.Variable] = {}
    comparisons: list[Node] = []

    def is_observed(tree: Tree) -> bool:
        return any(name in observables for name in names_in(tree))

    def side(tree: Tree, what: str) -> Tree:
        if not is_observed(tree):
            table = ties.within(ties.value(tree, what), ANY_NUMBER, f"a number in {what}")
            levels[name := level_name(len(levels))] = table
            return name
        if not isinstance(tree, Node):
            return tree
        if tree.operation not in _ON_OBSERVABLES:
            raise BadValue(f"{what} takes {tree.operation} of an observable; apply its inverse to the other side")
        if tree.operation != "^":
            return Node(tree.operation, tuple(side(argument, what) for argument in tree.arguments))
        base, power = tree.arguments
        if not (isinstance(power, float) and power.is_integer() and abs(power) <= _HIGHEST_POWER):
            raise BadValue(f"{what}: with an observable in it, a power must be a whole number up to {_HIGHEST_POWER}")
        return Node("^", (side(base, what), int(power)))

    def logic(tree: Any, what: str) -> Tree:
        if tree.operation not in COMPARISONS:
            return Node(tree.operation, tuple(logic(argument, what) for argument in tree.arguments))
        if not is_observed(tree):
            raise BadValue(f"{what} has a comparison without an observable; they are {', '.join(observables)}")
        comparisons.append(Node(tree.operation, tuple(side(argument, what) for argument in tree.arguments)))
        return str(len(comparisons) - 1)

    each: list[Target] = []
    for name, text in given.items():
        others = [*taken, *(target.name + end for target in each for end in ("", FIRST))]
        read_name("target", name, [*others, *(other.removesuffix(FIRST) for other in others)])
        what, count = f"target {name}={text!r}", len(comparisons)
        tree = logic(ties.resolved(parse(text, f"target {name}", condition=True), what, observables), what)
        each.append(Target(name, tree, range(count, len(comparisons))))
    if len(comparisons) > MOST_COMPARISONS:
        raise BadValue(f"targets have {len(comparisons)} comparisons in all; at most {MOST_COMPARISONS} are watched")
    firsts = tuple(table.values.item(0) for table in levels.values())
    return Goals(tuple(given.items()), Targets(tuple(each), tuple(comparisons)), firsts), levels
