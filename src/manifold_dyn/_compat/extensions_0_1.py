"""Turns the entries that a program has put into the tables of 0.1 into algorithms and covariances of today.

`_config` adds them to the built-in ones, and an entry replaces a built-in of its name. The module is light to import.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import MISSING
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, cast

from .._config.settings import Spectral
from .._fields import NumberField, Role, fields_of, number
from .._traits import Traits
from ..algorithms import Algorithm, Muon, setting
from . import tables_0_1

if TYPE_CHECKING:
    from jaxtyping import Array, PyTree
    from optax import GradientTransformation

    from .._config.experiment import Experiment
    from .._engines.reduced.system import System, Weights
    from .._engines.reduced.update import Update
    from .._model.eigenspaces import Eigenvalues
    from .._model.parameters import RunParams, StaticConfig

# A user's setting with one of these names keeps the place among a sweep's dimensions that the name had in 0.1.
ALGORITHM_SETTINGS = frozenset(("momentum", "ns_steps", "rtol", "atol", "max_steps", "flow_step"))
_MOMENTUM = cast(NumberField, fields_of(Muon)["momentum"])


def algorithms(requested: Collection[str]) -> dict[str, Algorithm]:
    """Return the entries of OPTIMIZERS by name, for a call that asks for the `requested` names."""
    kind = _BesideMuon if Muon.name in requested else _TabledAlgorithm
    return {
        name: kind(key=name, optax_entry=entry, rule_entry=tables_0_1.RULES.get(name))
        for name, entry in tables_0_1.OPTIMIZERS.items()
    }


def covariances() -> dict[str, type[Spectral]]:
    """Return a class for each entry of FAMILIES, whose settings are its entries in NUMBERS."""
    return {name: _covariance_class(name, family) for name, family in tables_0_1.FAMILIES.items()}


class _PartView:
    """A block of a `System`, with the method that only rules written for 0.1 call."""

    def __init__(self, part: Any) -> None:
        self._part = part

    def __getattr__(self, name: str) -> object:
        return getattr(self._part, name)

    def descend_polar(self, weights: Array, gradient: Array, length: Array, method: str) -> Array:
        return weights - length * self._part.polar(gradient, method)


class _SystemView:
    """A `System` that hands out its blocks as `_PartView`s."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.parts = tuple(map(_PartView, system.parts))

    def __getattr__(self, name: str) -> object:
        return getattr(self._system, name)

    def each(self, *matrices: Weights) -> Iterator[tuple[object, ...]]:
        return ((_PartView(part), *entries) for part, *entries in self._system.each(*matrices))


class _TabledAlgorithm(Algorithm):
    """An entry of OPTIMIZERS, with the entry of RULES that has its name, if there is one."""

    key: str
    optax_entry: tables_0_1.Optimizer
    rule_entry: tables_0_1.Rule | None

    def fresh_memory(self, weights: Weights) -> PyTree:
        assert self.rule_entry is not None
        return self.rule_entry.fresh_memory(weights)

    def rule(self, update: Update, memory: PyTree) -> tuple[Weights, PyTree]:
        assert self.rule_entry is not None
        params, config, weights = update._cell, update._form, update.weights
        if config.decays:
            weights = tuple((1 - params.eta * params.weight_decay) * w for w in weights)
        given = tables_0_1.Update(
            _SystemView(update._system), weights, update.gradient, memory, update.eta, *self._views(params, config)
        )
        arrived, memory = self.rule_entry.apply(given)
        return tuple(old - new for old, new in zip(weights, arrived, strict=True)), memory

    def _views(self, params: RunParams, config: StaticConfig) -> tuple[SimpleNamespace, SimpleNamespace]:
        """Return the cell and the form as 0.1 had them, with the fields that Muon holds now."""
        momentum = getattr(self, "momentum", Muon.momentum)
        return SimpleNamespace(**params._asdict(), momentum=momentum), SimpleNamespace(**vars(config), ns_steps=0)

    def _optimizer_in(self, params: RunParams, config: StaticConfig) -> GradientTransformation:
        return self.optax_entry.build(*self._views(params, config))

    def _traits(self) -> Traits:
        rule = self.rule_entry
        traits = Traits(ambient_products=self.optax_entry.products, rounds_own_step=True, needs_blocks=True)
        if rule is None:
            return traits
        return traits._replace(in_units_of_eta=rule.on_lattice, work=rule.work, reduced_products=rule.products)

    def _is_equivariant(self) -> bool:
        return self.optax_entry.equivariant

    def _lacks_rule(self) -> str:
        return "" if self.rule_entry else f"{self.key} has no reduced rule"


class _BesideMuon(_TabledAlgorithm):
    """An entry in a sweep with Muon, where `momentum` reaches every cell."""

    momentum: float = setting(_MOMENTUM.help, _MOMENTUM.low, _MOMENTUM.high, default=Muon.momentum)


class _TabledCovariance(Spectral):
    """An entry of FAMILIES, which reads the settings by name."""

    family: ClassVar[tables_0_1.Family]

    def size(self, experiment: Experiment) -> int:
        return self.family.size(experiment.settings())

    def build(self, experiment: Experiment) -> Eigenvalues:
        return self.family.build(experiment.settings())


def _covariance_class(name: str, family: tables_0_1.Family) -> type[Spectral]:
    fields = {}
    for key, (help, low, high, default, whole, scope) in tables_0_1.NUMBERS.items():
        if scope == name or scope not in tables_0_1.FAMILIES:
            given = MISSING if default is None and key == family.parameter else default
            fields[key] = number(help, low, high, default=given, whole=whole, role=Role.SHAPES)
    members = {"name": name, "family": family, "also_reads": ("d", family.parameter)}
    return type(name, (_TabledCovariance,), {"__annotations__": dict.fromkeys(fields, float)} | fields | members)
