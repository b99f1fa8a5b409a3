"""Lists the variables that a run or a sweep returns, and the names that results reserve.

The plan allocates its arrays from `result_variables`, and the store and the labelling follow that.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._engines.view import BUILT_IN_OBSERVERS
from .._model.events import FIRST, STAGE_NAMES
from .._status import BY_DIRECTION, DIRECTION, OBSERVABLES, TAIL_VARIABLES, Pair, Status
from .experiment import Experiment, SweepSpec
from .settings import Spectral, Steps


class Variable(NamedTuple):
    """The type, the shape and the attributes of one variable of a result."""

    dtype: str
    record: tuple[int, ...]  # the shape of one cell's values
    pending: float = np.nan  # what a store holds for a cell that is still to do
    codes: type[IntEnum] | None = None
    notes: Mapping[str, str] | None = None  # further attributes
    last_dim: str | None = None  # the name of its last dimension, if each of its records is a vector

    def dims(self, axes: Iterable[str], record_dim: str | None) -> tuple[str, ...]:
        """Return its dimensions in a grid with these axes."""
        own = [dim for dim in (record_dim, self.last_dim) if dim]
        return *axes, *own[: len(self.record)]

    def by_cell(self, array: np.ndarray, cells: int) -> np.ndarray:
        """Return a view of its array over (cell, record), and then over its vector if it has one."""
        vector = self.record[-1:] if self.last_dim else ()
        return array.reshape(cells, -1, *vector)

    @property
    def attrs(self) -> dict[str, str | list[int]]:
        """Return its attributes. Codes are described as the CF conventions of netCDF ask."""
        attrs: dict[str, str | list[int]] = dict(self.notes or {})
        if self.codes is not None:
            attrs["flag_values"] = [int(code) for code in self.codes]
            attrs["flag_meanings"] = " ".join(code.name.lower() for code in self.codes)
        return attrs

    @property
    def bytes(self) -> int:
        """Return the size of one cell's values."""
        return np.dtype(self.dtype).itemsize * math.prod(self.record)


class Output(NamedTuple):
    """A row of `OUTPUTS`."""

    is_present: Callable[[Experiment], bool] = lambda experiment: True
    dtype: str | None = None  # None is the precision of the run
    has_history: bool = True  # it has a value at each recorded step or time, and not one for the whole run
    pending: float = np.nan
    codes: type[IntEnum] | None = None
    last_dim: str | None = None
    is_reserved: bool = True  # its name is taken in every call; False for a new row, so that no program breaks


def _predicts_departure(experiment: Experiment) -> bool:
    return experiment.predicts_departure


def _predicts_it_under_a_spectrum(experiment: Experiment) -> bool:
    return experiment.predicts_departure and isinstance(experiment.covariance, Spectral)


def _has_a_tail(experiment: Experiment) -> bool:
    return experiment.ending is not None


OUTPUTS: dict[str, Output] = {
    **dict.fromkeys(OBSERVABLES, Output()),
    "sampled_loss": Output(lambda experiment: bool(experiment.batch or experiment.samples)),
    BY_DIRECTION: Output(lambda experiment: experiment.records_directions, last_dim=DIRECTION, is_reserved=False),
    "diverged": Output(dtype="bool", pending=False),
    "status": Output(dtype="int8", pending=int(Status.PENDING), codes=Status),
    **dict.fromkeys(STAGE_NAMES, Output(lambda experiment: experiment.stages, "float64", has_history=False)),
    "departure": Output(_predicts_departure, "float64", has_history=False),
    "departure_pair": Output(_predicts_departure, "int8", has_history=False, pending=0, codes=Pair),
    "departure_q1": Output(_predicts_it_under_a_spectrum, "float64", has_history=False),
    "departure_q2": Output(_predicts_it_under_a_spectrum, "float64", has_history=False),
    **dict.fromkeys(TAIL_VARIABLES, Output(_has_a_tail, has_history=False, is_reserved=False)),
}
# This one is not computed, but follows from a cell's settings and status. Results of earlier releases lack it.
BEYOND_EDGE_VARIABLE = Variable("bool", (), pending=False)

# No setting of a user's algorithm may take one of these: a variable, a dimension, an attribute or an argument.
RESERVED_NAMES = (
    *(name for name, output in OUTPUTS.items() if output.is_reserved),
    *("step", "time", "algorithm"),
    *("caution", "reduction", "exactness", "kind", "device", "settings", "axes", "optimizers"),
    *("stages", "output", "overwrite", "shard", "chunk_cells", "progress"),
)
# Nor may a user's axis or target take the name of a variable of a saved state, of SpecGF, `best` or `crosscheck`.
DERIVED_NAMES = (
    *("state", "state_entry", "event", "event_time", "event_coordinate", "event_regime", "at_edge"),
    *("error", "off_manifold", "one_step_error", "step_error", "undecided", "limit_error", "agrees"),
    *("fate_differs", "alignment_differs", "loss_differs"),
)
_LONG_NAMES = {"gradient_norm": "gradient norm", "nuclear_rank": "nuclear rank of the gradient"}


def how_to_request(name: str) -> str:
    """Return the end of an error message that names the setting for a missing variable, if there is one."""
    if str(name).startswith(("t1", "t2")):
        return "; stage times need stages=True (--stages)"
    if name in TAIL_VARIABLES:
        return f"; {name} needs tail=N (--tail N)"
    return f"; it needs observe={name!r} (--observe {name})" if name in BUILT_IN_OBSERVERS else ""


def result_variables(sweep: SweepSpec, records: int, probed: Iterable[str] = ()) -> dict[str, Variable]:
    """Return the variables of a sweep whose histories have so many records. `probed` names further histories."""
    first = sweep.first
    history: tuple[int, ...] = (records,) if first.record_dim else ()
    variables = {}
    for name, output in (OUTPUTS | dict.fromkeys(probed, Output())).items():
        if output.is_present(first):
            shape = history if output.has_history else ()
            if output.last_dim == DIRECTION:
                shape = (*shape, int(sweep.values("rank").max()))
            dtype = output.dtype or first.numerics.dtype
            variables[name] = Variable(dtype, shape, output.pending, output.codes, last_dim=output.last_dim)
    for name in first.observed:
        variables[name] = Variable(first.numerics.dtype, history, notes={"long_name": _LONG_NAMES.get(name, name)})
    unit = "step" if isinstance(first.clock, Steps) else "time"
    for name, text in first.goals.texts:
        for key, long_name in ((name, f"{unit} from which {text}"), (name + FIRST, f"first {unit} with {text}")):
            variables[key] = Variable("float64", (), notes={"condition": text, "long_name": long_name})
    return variables
