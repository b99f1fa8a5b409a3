"""What the host works out for an experiment before an engine is chosen: its spectrum and its form."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .._errors import BadValue
from .._experiment.covariances import Spectral, Spiked
from .._experiment.experiment import Experiment
from .._experiment.keywords import number_spec
from .._experiment.parts import Steps
from .._model.cell import Form
from .._model.spectra import Classes, Eigenvalues, beside_a_spike, classes_of
from .._model.teacher import Teacher
from .._sweeps.allowance import host_memory
from .._sweeps.devices import Machine
from .courses import course_of
from .limits import require_memory

_SPECTRUM_BYTES = 100  # for each eigenvalue, while they are built and sorted
_SPECTRA_KEPT = 4


class Shaped(NamedTuple):
    label: str
    experiment: Experiment
    form: Form
    trace: float  # of Q, and at least d
    examined: dict[Hashable, Any]  # what the plan has found out about users' code so far
    teacher_eigenvalue: float | None = None  # of w*, under a spectrum
    compensates: bool = True  # long float32 runs; off to repeat what release 0.1 computed


class Spectra:
    """The arranged eigenvalues and strengths of the latest few experiments, since they can be many."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Classes] = {}

    def of(self, experiment: Experiment) -> Eigenvalues:
        return self._classes(experiment)[:2]

    def teacher(self, experiment: Experiment) -> Teacher | None:
        if experiment.rank == 1:
            return None
        _, counts, strengths = self._classes(experiment)
        leans = strengths / strengths.max()
        return Teacher._make((strengths, leans / np.sqrt(counts @ leans**2), counts))

    def _classes(self, experiment: Experiment) -> Classes:
        covariance = experiment.covariance
        spectrum = covariance.key(experiment) if isinstance(covariance, Spectral) else None
        found = self._kept.get(key := (spectrum, experiment.rank, experiment.teacher_exponent))
        if found is None:
            found = _build(experiment)
            self._kept = dict([*self._kept.items(), (key, found)][-_SPECTRA_KEPT:])  # one swap, as threads share it
        return found


def _build(experiment: Experiment) -> Classes:
    covariance, rank, exponent = experiment.covariance, experiment.rank, experiment.teacher_exponent
    if exponent:
        advice = "lower rank, or make them equal with teacher_exponent=0"
        require_memory(f"a teacher of {rank:,} strengths", _SPECTRUM_BYTES * rank, host_memory(), advice)
    if isinstance(covariance, Spiked):
        found = classes_of(beside_a_spike(rank), None, rank, exponent)
    else:
        size = covariance.size(experiment)
        require_memory(f"a spectrum of {size:,} eigenvalues", _SPECTRUM_BYTES * size, host_memory(), "lower d")
        found = classes_of(covariance.build(experiment), covariance.teacher, rank, exponent)
    dtype, values = experiment.numerics.dtype, found.eigenvalues
    least, most = np.finfo(dtype).tiny ** 0.5, number_spec("lam").high
    if values[0] < least or values.max() > most:
        raise BadValue(
            f"the spectrum runs from {values.max():g} down to the teacher's {values[0]:g}; in {dtype} "
            f"these must lie between {least:.0e} and {most:g}"
        )
    if (weakest := found.strengths[found.strengths > 0].min()) < least:
        raise BadValue(
            f"the teacher's weakest direction has a strength of {weakest:.1e}, and {dtype} needs {least:.0e}; "
            "lower rank or teacher_exponent"
        )
    return found


def shape(
    label: str, experiment: Experiment, spectra: Spectra, machine: Machine, examined: dict[Hashable, Any]
) -> Shaped:
    sizes, clock, polar = experiment.sizes, experiment.clock, experiment.numerics.polar
    if isinstance(experiment.covariance, Spiked):
        classes, trace, eigenvalue = 0, sizes.d + experiment.covariance.lam, None
    else:
        values, counts = spectra.of(experiment)
        classes, trace, eigenvalue = len(values), float(values @ counts), float(values[0])
    teacher = spectra.teacher(experiment)
    form = Form(
        d=sizes.d,
        m=sizes.width,
        batch=experiment.batch or 0,
        classes=classes,
        init=experiment.start.kind,
        decays=isinstance(clock, Steps) and clock.weight_decay != 0,
        perturbs=isinstance(clock, Steps) and clock.perturbation != 0,
        polar=polar if polar != "auto" else "svd" if machine.platform == "cpu" else "matmul",
        course=course_of(experiment, examined),
        rank=experiment.rank,
        strengths=0 if teacher is None else len(teacher.counts),
    )
    return Shaped(label, experiment, form, max(trace, sizes.d), examined, eigenvalue)
