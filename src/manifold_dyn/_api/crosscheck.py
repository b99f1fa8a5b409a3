"""The reduced engine against the full matrix."""

from typing import Unpack

import xarray as xr

from .._errors import BadValue
from .._experiment.keywords import Algorithms, Axis, Keywords, shows_settings
from .._experiment.reading import read_study
from .._results.comparison import compare_engines
from .._results.grid_comparison import compare_grid


@shows_settings
def crosscheck(
    algorithm: Algorithms,
    *,
    every: int | None = None,
    progress: bool = True,
    **settings: Unpack[Keywords[Axis]],
) -> xr.Dataset:
    """Run both engines from the same start, with w* and v in random directions, and compare them.

    The free runs must agree up to the `departure`, where rounding takes the full matrix its own
    way. At every step, the reduced state is also lifted to a dense, randomly rotated W, and one
    step of each engine from there must agree. The arguments are those of `simulate`.

    With a sequence for any setting, as in `sweep`, it runs that grid on both engines and compares how each cell ends.

    Returns:
        The variables of `simulate` over a dimension `engine`; `error`, `off_manifold` and
        `one_step_error` over `step` or `time`; `departure`, NaN if there is none; `step_error`,
        the largest one-step error; and `agrees`. The attribute `summary` says it in words.
        A grid has `fate_differs`, `alignment_differs` and `loss_differs` in place of the errors, and
        `agrees` only if no cell differs.
    """
    study = read_study(algorithm, settings, stages=True, every=every, grid=None)
    if "engine" in study.axes or study.first.numerics.engine != "auto":
        raise BadValue(f"engine={settings['engine']!r} does not apply: a cross-check runs both")
    if study.first.numerics.reduction != "auto" and not study.first.batch:
        raise BadValue("reduction does not apply: a cross-check takes the one that covers the run")
    if study.first.batch:
        raise BadValue(
            f"batch={study.first.batch} cannot be cross-checked: sampled runs agree in distribution, not "
            "path by path; compare sweeps over seed with engine=['reduced', 'ambient']"
        )
    if study.axes:
        return compare_grid(study, progress)
    if study.first.predicts_departure:
        raise BadValue("departure does not apply: the cross-check of one run measures it; simulate predicts it")
    if study.first.records_directions:
        raise BadValue("directions does not apply: the cross-check of one run compares the whole matrix")
    return compare_engines(study, progress)
