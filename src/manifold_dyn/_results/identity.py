"""Makes the `CodeRecord`s by which a result recognises the user's code, which it cannot store.

`labelling.py` puts them into the result's `RunSpec`. The hashes themselves come from `_execution/digest.py`.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from weakref import WeakKeyDictionary

import numpy as np

from .._config.code_record import COVARIANCE_KEY, OBSERVERS, OPTIMIZERS, REPLACEMENTS, SCHEDULES, CodeRecord
from .._config.experiment import Experiment, SweepSpec
from .._config.settings import COVARIANCES, DrawnStart, Levels, Numerics, Randomness, Sizes, Spiked, Steps
from .._errors import BadValue
from .._execution import observers
from .._execution.digest import UNKNOWN
from .._execution.plan import Plan, Planned
from .._fields import NumberField, fields_of, values_of, with_values
from .._status import Label
from ..algorithms import Algorithm
from ..algorithms._adapter import OptimizerAdapter

# Fingerprints are traced at these values. With others, they could not be compared with those of stored results.
_FINGERPRINT_SIZES = Sizes(d=5, m=7), Sizes(d=64, m=64)  # the second is for code that the first does not suit
_FINGERPRINT_COUNT = 3  # for settings that are whole numbers, which the trace may depend on
_FINGERPRINT_ETA = 1e-3
_FINGERPRINTS: WeakKeyDictionary[Plan, dict[str, dict[str, str | None]]] = WeakKeyDictionary()


def code_records(plan: Plan, with_fingerprints: bool) -> dict[tuple[str, str], CodeRecord]:
    """Return a record of each piece of the user's code in a plan. Fingerprints cost a further trace of each."""
    records = {}
    for label in plan.sweep.algorithms:
        planned = [entry for entry in plan.planned if entry.label == label]
        if isinstance(label, Label) or any(entry.route.recursion.identity for entry in planned):
            fingerprints = _cached_fingerprints(plan, planned) if with_fingerprints else {}
            record = CodeRecord(_digest_of_call(plan, planned), fingerprints, plan.sweep.defaults[label])
            records[OPTIMIZERS if isinstance(label, Label) else REPLACEMENTS, str(label)] = record
    if type(plan.sweep.first.covariance) not in COVARIANCES.values():
        # Rounded, as the last digits of a power depend on the processor.
        arrays = (array.astype("float32") for entry in plan.planned for array in plan.spectra.of(entry.experiment))
        records[COVARIANCE_KEY] = CodeRecord(_hash(array.tobytes() for array in arrays))
    for label, identity in plan.schedule_identities.items():
        records[SCHEDULES, label] = CodeRecord(_known(identity))
    if (observing := plan.sweep.first.observing) is not None:
        shapes = [(entry.config.d, entry.config.m) for entry in plan.planned if entry.route.engine == "ambient"]
        for name, function in observing.functions:
            records[OBSERVERS, name] = CodeRecord(None, observers.fingerprints(function, shapes))
    return records


def _digest_of_call(plan: Plan, planned: list[Planned]) -> str | None:
    """Return a hash of all that one algorithm's jobs trace, of its fixed settings, and of its coordinates."""
    algorithm = plan.sweep.algorithms[planned[0].label]
    traces = sorted({entry.route.recursion.identity for entry in planned})
    if any(trace.startswith(UNKNOWN) for trace in traces):
        return None
    code = traces if any(traces) else [algorithm.name]  # a built-in under a label of the user's is not traced
    values = {name: value for name, value in values_of(algorithm).items() if name not in plan.sweep.axes}
    bases = sorted({str(entry.route.notes.get("basis", "")) for entry in planned})
    return _hash([json.dumps([code, values, bases]).encode()])


def _cached_fingerprints(plan: Plan, planned: list[Planned]) -> dict[str, str | None]:
    by_label = _FINGERPRINTS.setdefault(plan, {})
    label = planned[0].label
    if label not in by_label:
        by_label[label] = _fingerprints(plan, planned)
    return by_label[label]


def _fingerprints(plan: Plan, planned: list[Planned]) -> dict[str, str | None]:
    """Return a hash of the algorithm's rule if it has one, and of its optax form if the plan runs that."""
    algorithm = planned[0].experiment.recursion
    engines = {}
    if not OptimizerAdapter.of(algorithm).lacks_rule:
        engines["rule"] = "reduced"
    if any(entry.route.engine == "ambient" for entry in planned):
        engines["optimizer"] = "ambient"
    if not planned[0].route.recursion.identity:
        return dict.fromkeys(engines, algorithm.name)
    declared = {name: field.default for name, field in fields_of(algorithm).items()}
    counts = {name: x for name, x in fields_of(algorithm).items() if isinstance(x, NumberField) and x.whole}
    standard = declared | {name: int(np.clip(_FINGERPRINT_COUNT, x.low, x.high)) for name, x in counts.items()}

    def trace(values: Mapping[str, object], sizes: Sizes, engine: str) -> str | None:
        experiment = _standard_experiment(with_values(algorithm, values), sizes, engine, plan.dtype)
        try:
            return Plan(SweepSpec.of(planned[0].label, experiment), machine=plan.machine).routes[0].recursion.identity
        except BadValue:
            return None

    fingerprints = {}
    for form, engine in engines.items():
        if identity := next(filter(None, (trace(standard, sizes, engine) for sizes in _FINGERPRINT_SIZES)), None):
            fingerprints[form] = _known(identity)
        else:  # it was written for its own sizes, so it can be compared only with a sweep at those
            own = planned[0].experiment.sizes
            key = f"{form} at {json.dumps([own.d, own.width, *(declared[name] for name in counts)])}"
            fingerprints[key] = _known(trace(declared, own, engine) or UNKNOWN)
    return fingerprints


def _standard_experiment(algorithm: Algorithm, sizes: Sizes, engine: str, dtype: str) -> Experiment:
    """Return a run of one step of the algorithm, whatever else the user's call asks for."""
    return Experiment(
        algorithm,
        sizes,
        Spiked(lam=1),
        DrawnStart(),
        Randomness(),
        Steps(eta=_FINGERPRINT_ETA if algorithm._traits().takes_eta else None, steps=1),
        Levels(),
        Numerics(engine=engine, dtype=dtype),
        stages=False,
    )


def _known(identity: str) -> str | None:
    return None if identity.startswith(UNKNOWN) else identity


def _hash(pieces: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest()[:16]
