"""The `algorithm` argument: names, and a user's own optax optimizers."""

import hashlib
import re
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from .._ambient.optimizers import OPTIMIZERS, Optimizer
from .._model.cell import Cell, Form
from .parameters import FLOWS
from .values import read_choice

# A label is written into plots and tables, where it must not read as a formula.
_LABEL = re.compile(r"[^\W\d_][\w .,=()+-]{0,59}")

Algorithms = dict[str, str | Optimizer]  # by label: a name of ours, or the user's optimizer


def read_algorithms(value: Any) -> tuple[Algorithms, bool]:
    """The algorithms, and whether they were given as a collection."""
    single = isinstance(value, str) or callable(value) or _is_transformation(value)
    if not single and not isinstance(value, Iterable):
        raise TypeError(f"algorithm={value!r} must be a name, an optax optimizer, or several of these")
    pairs = value.items() if isinstance(value, Mapping) else [(None, entry) for entry in ([value] if single else value)]
    algorithms: Algorithms = {}
    for label, entry in pairs:
        if isinstance(entry, str):
            algorithm: str | Optimizer = read_choice("algorithm", entry, (*OPTIMIZERS, *FLOWS))
            if label not in (None, algorithm):
                raise ValueError(f"algorithm {entry!r} cannot be relabelled {label!r}; labels are for optax optimizers")
            label = str(algorithm)
        else:
            algorithm, label = _own(entry), _own_label(label, entry)
        if label in algorithms:
            raise ValueError(f"algorithm {label!r} is given twice; a dict gives optax optimizers their own labels")
        algorithms[label] = algorithm
    if not algorithms:
        raise ValueError("algorithm is empty; give at least one, such as 'gd'")
    if 0 < sum(label in FLOWS for label in algorithms) < len(algorithms):
        raise ValueError(f"algorithm={list(algorithms)} mixes flows, over times, with recursions, over steps")
    return algorithms, not single


def _is_transformation(value: Any) -> bool:
    return callable(getattr(value, "init", None)) and callable(getattr(value, "update", None))


def _own(value: Any) -> Optimizer:
    # Nothing is known of it, so it is assumed to depend on the basis.
    if _is_transformation(value):
        return Optimizer(lambda cell, form: value, equivariant=False, takes_eta=False)
    if callable(value) and _is_transformation(value(1e-3)):
        return Optimizer(lambda cell, form: value(cell.eta), equivariant=False)
    raise TypeError(f"algorithm={value!r} must be a name, an optax optimizer, or a function from eta to one")


def _own_label(label: object, value: Any) -> str:
    if label is None:
        name = getattr(value, "__name__", "")
        return f"optax.{name}" if name.isidentifier() else "optax"
    if not isinstance(label, str) or not _LABEL.fullmatch(label) or label in (*OPTIMIZERS, *FLOWS):
        raise ValueError(
            f"algorithm label {label!r} must start with a letter, have at most 60 letters, digits, spaces "
            "or signs of _.,=()+-, and differ from the built-in names"
        )
    return label


def fingerprint(optimizer: Optimizer, d: int, m: int) -> str:
    """A digest of what an optimizer computes, by which a store tells that it was given another one."""
    import optax

    def update(w: jax.Array, eta: jax.Array) -> Any:
        built = optax.with_extra_args_support(optimizer.build(Cell(d, eta=eta), Form()))
        return built.update(w, built.init(w), w, value=eta, grad=w, value_fn=jnp.sum)

    with jax.enable_x64(True):
        traced = jax.make_jaxpr(update)(jax.ShapeDtypeStruct((d, m), float), 1.0)
    text = re.sub(r"0x[0-9a-f]+", "", f"{traced}{traced.consts}")
    return hashlib.sha256(text.encode()).hexdigest()[:16]
