"""Evaluates the settings that are formulas of other settings, and reads the targets, which may contain formulas too.

`parse.py` calls it. The grammar is in `_formula.py`. The manual calls such settings "tied".
"""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from .._engines.view import BUILT_IN_OBSERVERS
from .._errors import BadType, BadValue, unknown
from .._formula import COMPARISONS, FUNCTIONS, WORDS, Node, Tree, evaluate, meaning_of, names_in, parse, renamed
from .._model.events import FIRST, NO_EVENTS, Events, Target, level_name
from .._values import HasRange, Range, describe_range, read_axis, short

MOST_VALUES = 50_000_000  # of one formula: they are held in memory, as a coordinate
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")
ANY_NUMBER = Range(-1e300, 1e300)


def read_name(kind: str, name: object, taken: Iterable[str]) -> str:
    """Check the name of a user's axis or target. It becomes a folder and a column, where case tells nothing apart."""
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise BadValue(
            f"{kind} name {short(name)} must start with a letter, and have at most 40 of a-z, A-Z, 0-9 and _"
        )
    if name.lower() in {other.lower() for other in (*taken, *FUNCTIONS, *WORDS)}:
        raise BadValue(f"{kind} name {name!r} already means something else")
    return name


def read_user_axes(given: object, taken: Collection[str]) -> dict[str, np.ndarray]:
    """Read the keyword `axes`. An entry that is one number becomes an array without axes."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise BadType(f"axes={short(given)} must be a dict from names to values, as in {{'kappa': [0.1, 0.2]}}")
    own: dict[str, np.ndarray] = {}
    for name, values in given.items():
        own[read_name("axis", name, [*taken, *own])] = read_axis(name, values, ANY_NUMBER)
    return own


def check_no_shared_dimension(given: Mapping[str, object]) -> None:
    """Refuse two DataArrays with a common dimension, whose user expects them to be paired."""
    owners: dict[object, str] = {}
    for name, value in given.items():
        for dim in value.dims if isinstance(value, xr.DataArray | xr.Variable) else ():
            if (other := owners.setdefault(dim, name)) != name:
                raise BadValue(
                    f"{other} and {name} share the dimension {dim!r}, but a sweep takes every combination. To pair "
                    f'them, write one as a formula, as in lam="sqrt(d)"; to combine them, pass {name}.values'
                )


def first_flagged_cell(flags: xr.Variable, axes: Mapping[str, np.ndarray]) -> tuple[dict[str, int], str]:
    """Return the position of the first cell that is flagged, and words such as " at d=3" for a message."""
    index = dict(zip(map(str, flags.dims), map(int, np.unravel_index(flags.values.argmax(), flags.shape)), strict=True))
    words = ", ".join(f"{dim}={axes[dim][at]:.12g}" for dim, at in index.items())
    return index, f" at {words}" if words else ""


class DerivedParams:
    """Evaluates each formula once, over just the axes on which it depends.

    Attributes:
        read: the names that the formulas have read so far.
    """

    def __init__(
        self,
        formulas: Mapping[str, tuple[str, Sequence[HasRange]]],
        constants: Mapping[str, object],
        axes: Mapping[str, np.ndarray],
        unreadable: Mapping[str, str],
    ) -> None:
        """Take each formula with the ranges that it must keep, and for each `unreadable` name the reason."""
        self._formulas, self._axes, self._unreadable = formulas, axes, unreadable
        self._tables = {name: xr.Variable((), value) for name, value in constants.items() if name not in formulas}
        self._tables |= {name: xr.Variable(name, values) for name, values in axes.items() if values.dtype != object}
        self._in_progress: list[str] = []
        self.read: set[str] = set()

    def of(self, name: str) -> xr.Variable:
        """Return the values of a setting, over the axes on which it depends."""
        if name in self._in_progress:
            circle = " → ".join([*self._in_progress[self._in_progress.index(name) :], name])
            raise BadValue(f"{name} depends on itself: {circle}")
        if name not in self._tables:
            text, ranges = self._formulas[name]
            what = f"{name}={text!r}"
            self._in_progress.append(name)
            table = self.value(self.resolved(parse(text, name), what), what)
            self._in_progress.pop()
            for allowed in ranges:
                table = self.within(table, allowed, what)
            self._tables[name] = table
        return self._tables[name]

    def resolved(self, tree: Tree, what: str, also: Collection[str] = ()) -> Tree:
        """Return the tree with each name in the letter case of the setting, or of the entry of `also`, it means."""
        known = list(dict.fromkeys([*also, *self._formulas, *self._tables]))

        def name_for(word: str) -> str:
            name = meaning_of(word, known)
            if name.lower() in self._unreadable and name not in also:
                raise BadValue(f"{what} cannot read {name}: {self._unreadable[name.lower()]}")
            if name not in known and also and name in BUILT_IN_OBSERVERS:
                raise BadValue(f"{what} reads {name}, which is recorded only on request; add it to observe")
            if name not in known:
                raise BadValue(
                    f"{what} has an {unknown('name', word, (x for x in known if x not in self._unreadable))}"
                )
            return name

        return renamed(tree, name_for)

    def value(self, tree: Tree, what: str) -> xr.Variable:
        """Evaluate a tree whose names are resolved. Messages call it `what`."""
        tables = {name: self.of(name) for name in names_in(tree)}
        self.read.update(tables)
        sizes = {dim: len(values) for dim, values in self._axes.items() if any(dim in x.dims for x in tables.values())}
        if (count := math.prod(sizes.values())) > MOST_VALUES:
            raise BadValue(f"{what} has {count:,} values, over {' and '.join(sizes)}; at most {MOST_VALUES:,} are kept")
        spread = {name: x.values.reshape([x.sizes.get(dim, 1) for dim in sizes]) for name, x in tables.items()}
        with np.errstate(all="ignore"):
            values = evaluate(tree, {name: x.astype(float) for name, x in spread.items()}, np)
        return xr.Variable(tuple(sizes), values)

    def within(self, table: xr.Variable, allowed: HasRange, what: str) -> xr.Variable:
        """Return the table if it lies in the range, rounded if the range asks for whole numbers."""
        values = np.rint(table.values) if allowed.whole else table.values
        if not (inside := (values >= allowed.low) & (values <= allowed.high)).all():
            index, cell = first_flagged_cell(xr.Variable(table.dims, ~inside), self._axes)
            raise BadValue(f"{what} is {table[index].values.item():.12g}{cell}; it must be {describe_range(allowed)}")
        return xr.Variable(table.dims, values.astype(np.int64) if allowed.whole else values)


MOST_TARGETS = 8
MOST_COMPARISONS = 16  # in all of them
_HIGHEST_POWER = 8
# Every backend has these. With any other, a sweep could take another kernel than its history, and round otherwise.
_ON_OBSERVABLES = ("+", "-", "*", "/", "^", "negative", "sqrt", "abs", "min", "max")


@dataclass(frozen=True)
class Goals:
    """The targets of an experiment: their texts, their traced form, and the numbers that they compare with."""

    texts: tuple[tuple[str, str], ...] = ()  # each name, with its condition as it was written
    targets: Events = NO_EVENTS
    levels: tuple[float, ...] = ()

    @property
    def level_names(self) -> list[str]:
        return list(map(level_name, range(len(self.levels))))

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """Return the targets with those of the values that are levels of theirs."""
        return replace(self, levels=tuple(map(values.get, self.level_names, self.levels))) if self.levels else self


def read_goals(
    given: object, observables: Collection[str], derived: DerivedParams, taken: Collection[str]
) -> tuple[Goals, dict[str, xr.Variable]]:
    """Read the keyword `targets`, and return them with the values of each level.

    A level is a part of a condition that has no observable in it. It is evaluated here, and enters the compiled
    program as a traced number.
    """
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
        """Return one side of a comparison, with its levels replaced by their names."""
        if not is_observed(tree):
            table = derived.within(derived.value(tree, what), ANY_NUMBER, f"a number in {what}")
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

    def logic(tree: Tree, what: str) -> Tree:
        """Return a condition with each comparison replaced by its position in `comparisons`."""
        assert isinstance(tree, Node)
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
        tree = logic(derived.resolved(parse(text, f"target {name}", condition=True), what, observables), what)
        each.append(Target(name, tree, range(count, len(comparisons))))
    if len(comparisons) > MOST_COMPARISONS:
        raise BadValue(f"targets have {len(comparisons)} comparisons in all; at most {MOST_COMPARISONS} are watched")
    firsts = tuple(table.values.item(0) for table in levels.values())
    return Goals(tuple(given.items()), Events(tuple(each), tuple(comparisons)), firsts), levels
