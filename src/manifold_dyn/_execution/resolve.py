"""What the host works out about a run before an engine is chosen: its spectrum, schedule and `StaticConfig`.

`plan.py` calls `trace_user_schedules` once for a sweep, and `resolve_spec` for each job. The `ResolvedSpec` that this
returns is what `routing.py` chooses a route for.
"""

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._config.experiment import Experiment, SweepSpec
from .._config.keywords import number_field
from .._config.settings import Steps
from .._errors import BadValue, cause_of
from .._model.eigenspaces import Classes, Eigenvalues, classes_of
from .._model.observers import Observer
from .._model.parameters import Scalar, Spectrum, StaticConfig, Step, Teacher
from .._model.schedules import ScheduleFn
from .._model.start import Layout
from .._process import require_xla
from ..algorithms._adapter import OptimizerAdapter
from .devices import Machine, numerics
from .digest import identity_of, is_arithmetic
from .limits import require_memory
from .resource_limits import host_memory

_SPECTRUM_BYTES = 100  # for each eigenvalue, while they are built and sorted
_GREATEST_EIGENVALUE = 1 + number_field("lam").high
_SPECTRA_KEPT = 4  # however long they are
_CLASSES_KEPT = 1 << 20  # of more spectra than that
_STEPS_TRIED = 256  # a user's schedule is evaluated at so many steps before the run
_ROUNDING = 1e-6  # a factor that is meant to be 0 may be negative by this much


@dataclass
class TraceCache:
    """What tracing has found out about the user's code, kept for one sweep so that nothing is traced twice."""

    schedules: dict[str, ScheduleFn] = field(default_factory=dict)  # by label
    # `tracing.py` fills these two. Their keys are an algorithm together with whatever its trace depends on.
    algorithms: dict[Hashable, OptimizerAdapter] = field(default_factory=dict)
    matrices_kept: dict[Hashable, int | None] = field(default_factory=dict)
    observers: dict[Hashable, Observer] = field(default_factory=dict)  # `observers.py` fills this


class ResolvedSpec(NamedTuple):
    """The settings of a run, with all that follows from them whichever engine computes it."""

    label: str  # the algorithm's name in the result
    experiment: Experiment
    config: StaticConfig
    covariance_trace: float  # Tr Q, or d if that is larger
    cache: TraceCache
    layout: Layout
    memory: int  # the bytes that one device has
    teacher_eigenvalue: float | None = None  # the variance of the inputs along w*; None for the spiked covariance
    compensates: bool = True  # long float32 runs use Kahan summation

    @property
    def engines_share_a_start(self) -> bool:
        """Return whether a seed gives both engines one start, and not only starts of one distribution."""
        return self.config.init != "gaussian" or self.layout.has_the_full_start(self.config.m)


class Spectra:
    """A cache of the classes of the latest experiments, of which it keeps few if their spectra are long."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Classes] = {}
        self._classes_kept = 0
        self._lock = threading.Lock()

    def of(self, experiment: Experiment) -> Eigenvalues:
        """Return the eigenvalue and the multiplicity of each class."""
        return self.classes(experiment)[:2]

    def spectrum(self, experiment: Experiment) -> Spectrum | None:
        """Return the eigenvalues as the kernels get them, or None if they build the covariance from traced numbers."""
        return None if experiment.covariance.is_traced else Spectrum._make(self.of(experiment))

    def shared_inputs(self, experiment: Experiment) -> dict[str, object]:
        """Return the fields of `SharedInputs` that describe the covariance and the teacher."""
        spread = self.classes(experiment).spread
        return {"spectrum": self.spectrum(experiment), "teacher": self.teacher(experiment), "spread": spread}

    def layout(self, experiment: Experiment) -> Layout:
        """Return how the rows of W fall into classes."""
        classes = self.classes(experiment)
        head = experiment.rank + 1 if classes.spread is None else len(classes.spread.plane)
        bulk = classes.counts[np.cumsum(classes.counts) > head].astype(np.int64)
        is_pooled = len(bulk) > 1 and classes.spread is None and experiment.bins is None
        return Layout(head, bulk, is_pooled, classes.mixtures)

    def teacher(self, experiment: Experiment) -> Teacher | None:
        """Return the teacher's strength in each class, or None at rank 1."""
        if experiment.rank == 1:
            return None
        _, counts, strengths, *_ = self.classes(experiment)
        scaled = strengths / strengths.max()
        return Teacher._make((strengths, scaled / np.sqrt(counts @ scaled**2), counts))

    @cached_property
    def _free_memory(self) -> int:
        return host_memory()

    def classes(self, experiment: Experiment) -> Classes:
        teacher = experiment.teacher._replace(vector=None)  # all cells of a sweep have the same vector
        key = (experiment.covariance.key(experiment), teacher, experiment.bins)
        with self._lock:  # threads share the cache
            if (found := self._kept.get(key)) is None:
                found = self._kept[key] = _build_classes(experiment, self._free_memory)
                self._classes_kept += len(found.counts)
                while self._classes_kept > _CLASSES_KEPT and len(self._kept) > _SPECTRA_KEPT:
                    self._classes_kept -= len(self._kept.pop(next(iter(self._kept))).counts)
        return found


def _build_classes(experiment: Experiment, free_memory: int) -> Classes:
    """Build the classes of an experiment, and check that they fit the memory and the precision."""
    covariance, rank, exponent = experiment.covariance, experiment.rank, experiment.teacher_exponent
    if exponent:
        advice = "lower rank, or make them equal with teacher_exponent=0"
        require_memory(f"a teacher of {rank:,} strengths", _SPECTRUM_BYTES * rank, free_memory, advice)
    size = covariance.size(experiment)
    advice = "approximate it with bins=128 (--bins 128), or lower d" if experiment.bins is None else "lower d"
    require_memory(f"a spectrum of {size:,} eigenvalues", _SPECTRUM_BYTES * size, free_memory, advice)
    found = classes_of(covariance.build(experiment), experiment.teacher, experiment.bins)
    dtype = experiment.numerics.dtype
    values = found.eigenvalues
    least, most = np.finfo(dtype).tiny ** 0.5, _GREATEST_EIGENVALUE
    if found.teacher_eigenvalue < least or values.max() > most:
        raise BadValue(
            f"the spectrum runs from {values.max():g} down to the teacher's {found.teacher_eigenvalue:g}; "
            f"in {dtype} these must lie between {least:.0e} and {most:g}"
        )
    if (weakest := found.strengths[found.strengths > 0].min(initial=1)) < least:
        raise BadValue(
            f"the teacher's weakest direction has a strength of {weakest:.1e}, and {dtype} needs {least:.0e}; "
            "lower rank or teacher_exponent"
        )
    return found


def resolve_spec(
    label: str, experiment: Experiment, spectra: Spectra, machine: Machine, cache: TraceCache
) -> ResolvedSpec:
    """Resolve the settings of one run, for the machine that will compute it."""
    sizes, clock = experiment.sizes, experiment.clock
    polar = experiment.numerics.polar
    if polar == "auto":
        polar = "svd" if machine.platform == "cpu" else "matmul"
    classes, spectrum = spectra.classes(experiment), spectra.spectrum(experiment)
    teacher, layout = spectra.teacher(experiment), spectra.layout(experiment)
    config = StaticConfig(
        d=sizes.d,
        m=sizes.width,
        batch=experiment.batch or 0,
        classes=0 if spectrum is None else len(spectrum.counts),
        init=experiment.start.kind,
        decays=isinstance(clock, Steps) and clock.weight_decay != 0,
        perturbs=isinstance(clock, Steps) and clock.perturbation != 0,
        polar=polar,
        schedule_fn=_schedule_fn(experiment, cache),
        rank=experiment.rank,
        strengths=0 if teacher is None else len(teacher.counts),
        spread=layout.head if experiment.teacher.is_spread else 0,
        loss=experiment.loss,
        samples=experiment.samples or 0,
    )
    trace = max(float(classes.eigenvalues @ classes.counts), sizes.d)
    eigenvalue = None if spectrum is None else classes.teacher_eigenvalue
    return ResolvedSpec(label, experiment, config, trace, cache, layout, machine.memory, eigenvalue)


def trace_user_schedules(sweep: SweepSpec) -> TraceCache:
    """Trace and check the schedules that the user wrote, and return a new cache that holds them."""
    schedule = sweep.first.schedule
    if schedule is None or not schedule.functions:
        return TraceCache()
    require_xla()
    steps = int(sweep.values("steps").max())
    with numerics(sweep.first.numerics.dtype):
        return TraceCache({label: _trace_schedule(label, function, steps) for label, function in schedule.functions})


def _schedule_fn(experiment: Experiment, cache: TraceCache) -> ScheduleFn | None:
    """Return the static part of the schedule, or None if the rate is η throughout."""
    schedule = experiment.schedule
    if schedule is None or experiment.params().schedule_params is None:
        return None
    return cache.schedules[schedule.schedule] if schedule.function else ScheduleFn(schedule.decay)


def _trace_schedule(label: str, function: Callable[[Step], Scalar], steps: int) -> ScheduleFn:
    """Trace a user's schedule, and check its factors at steps that are spread over the run."""

    def factor(index: jax.Array) -> jax.Array:  # a new function, since JAX keeps the trace of one that it has seen
        return jnp.asarray(function(index))

    indices = np.linspace(0, max(steps - 1, 0), _STEPS_TRIED).astype(jnp.result_type(int))
    try:
        traced = jax.make_jaxpr(factor)(indices[0])
        factors = np.asarray(jax.jit(lambda indices: jax.lax.map(factor, indices))(indices))
    except Exception as error:
        raise BadValue(
            f"schedule {label!r} cannot be traced; write it with jax.numpy, as optax's are: {cause_of(error)}"
        ) from error
    if factors.ndim > 1 or factors.dtype.kind not in "fiub":
        raise BadValue(
            f"schedule {label!r} must give one real number, not {factors.dtype} of shape {factors.shape[1:]}"
        )
    is_valid = np.isfinite(factors) & (factors >= -_ROUNDING)
    if not is_valid.all():
        at = np.argmin(is_valid)
        raise BadValue(f"schedule {label!r} gives {factors[at]:g} at step {indices[at]}; a factor must be 0 or more")
    return ScheduleFn(None, function, identity_of(traced), is_arithmetic(traced))
