"""The job that runs an experiment on its route, together with the cells that differ from it only in traced numbers."""

import jax
import numpy as np
from jaxtyping import Real

from .._experiment.covariances import Spectral
from .._experiment.experiment import Experiment
from .._experiment.parts import Steps
from .._model.cell import Cell, Shared, Spectrum
from .._settings import traced_names
from .._sweeps.job import Arrays, Job
from .routing import Route
from .shaping import Spectra


def make_job(experiment: Experiment, route: Route, spectra: Spectra, is_ragged: bool = False) -> Job:
    """In a ragged job each cell ends at its own step, and the experiment's are the most that any takes."""
    dtype, seed = experiment.numerics.dtype, experiment.randomness.seed

    def numbers(columns: Arrays) -> Cell:
        cell = experiment.with_values(columns).cell()
        if is_ragged:
            cell = cell._replace(last_step=np.asarray(columns.get("steps", 0), np.int32))
        return cell if route.small_step is None else cell._replace(eta=route.small_step)

    def shared(seed: int) -> Shared:
        fields = route.random_inputs(seed, experiment.sizes.d)
        if isinstance(experiment.covariance, Spectral):
            fields["spectrum"] = Spectrum._make(spectra.of(experiment))
        fields["teacher"] = spectra.teacher(experiment)
        return Shared(**jax.tree.map(lambda x: x.astype(dtype), fields), seed=np.uint32(seed))

    varies = frozenset(name for part in experiment.parts().values() for name in traced_names(part))
    varies |= {*experiment.goals.level_names, *["steps"] * is_ragged}
    varies |= {"seed"} if route.has_sizes else set()  # on roots nothing is drawn
    return Job(route.program, dtype, varies, numbers, shared, seed, _marks(experiment, route), route.small_step or 1.0)


def _marks(experiment: Experiment, route: Route) -> Real[np.ndarray, " records"]:
    clock = experiment.clock
    if isinstance(clock, Steps):
        if clock.every is None or clock.steps == (first := int(experiment.recorded_from)):
            return np.array([clock.steps])
        return np.r_[first, np.arange(first - first % clock.every + clock.every, clock.steps, clock.every), clock.steps]
    times = np.array(experiment.times)
    return times if route.small_step is None else np.round(times / route.small_step).astype(int)
