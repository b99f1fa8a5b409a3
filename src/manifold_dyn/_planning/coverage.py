"""Which reductions are exact for an experiment, and which is the fastest. A text is the reason why there is none."""

from dataclasses import replace

from .._experiment.covariances import Spiked
from .._model.cell import Form
from .._reduced.compressed import Compressed
from .._reduced.diagonal import AnySpectrum, Strengths, ThreeCoordinates
from .._reduced.folded import Folded
from .._reduced.minibatch import SufficientComponents
from .._reduced.planar import Planar, PlanarSpectrum, PlanarStrengths, Tilted
from .._reduced.reduction import Reduction
from ..algorithms._bound import Bound
from ..algorithms._flow import Flow
from . import examination
from .shaping import Shaped

_NOT_ISOTROPIC = "a Gaussian start reduces only under the spiked covariance, whose bulk is isotropic"


def smallest_reduction(shaped: Shaped) -> Reduction | str:
    """What `engine="reduced"` takes. It never folds minibatches, since stored settings name the engine."""
    experiment, form = shaped.experiment, shaped.form
    if reason := Bound.of(experiment.recursion).lacks_rule:
        return reason
    if form.batch:
        return SufficientComponents(form)
    reduction = _compressed(form) if form.init == "gaussian" else _on_roots(shaped)
    if isinstance(reduction, Reduction) and isinstance(experiment.algorithm, Flow):
        return experiment.algorithm.refusal(reduction, form.rank > 1 or experiment.records_directions) or reduction
    return reduction


def named_reduction(shaped: Shaped, name: str) -> Reduction | str:
    found = _folded(shaped) if name == Folded.name else smallest_reduction(shaped)
    return found if isinstance(found, str) or found.name == name else f"its reduction is {found.name!r}"


def fastest_reduction(shaped: Shaped, may_fold: bool) -> Reduction | None:
    """None for the full matrix.

    Minibatches go by a count of multiplications in the sizes alone, so that a cell takes the same route in every
    sweep. The answer sets the path of a seed, so its weights are not to be tuned.
    """
    form, smallest = shaped.form, smallest_reduction(shaped)
    if isinstance(smallest, str) or not form.batch:
        return None if isinstance(smallest, str) else smallest
    d, m, n, k = form.d, form.m, form.batch, min(form.d, form.m + form.rank)
    call, draw = 200_000, 200
    direct = call + 100 * d * m + 2 * d * m * n + draw * n * d
    sufficient = call + 100 * d * m + 2 * d * m * min(d, m) + (3 * n + 14 * d) * k * k + draw * (n + d) * k
    best, count = (smallest, sufficient) if sufficient < 0.7 * direct else (None, direct)
    if may_fold and isinstance(folded := _folded(shaped), Folded):
        rows, k, kept = folded.size.rows, folded.components, folded.matrices * m
        products = 3 * n * k * k + 4 * rows * (kept * kept + k * m)
        if call * (not folded.is_small) + 100 * rows * m + products + draw * folded.normals < count:
            return folded
    return best


def _compressed(form: Form) -> Compressed | str:
    if form.classes:
        return _NOT_ISOTROPIC
    if form.head + form.m >= form.d:
        head = "2" if form.rank == 1 else "rank + 1"
        return f"a Gaussian start reduces only if m + {head} < d, but m={form.m} and d={form.d}"
    return Compressed(replace(form, d=0))


def _folded(shaped: Shaped) -> Folded | str:
    form, recursion = shaped.form, shaped.experiment.recursion
    if reason := Bound.of(recursion).lacks_rule:
        return reason
    if not form.batch or form.init != "gaussian":
        return "it is for minibatches from a Gaussian start; give batch, m and init='gaussian'"
    if isinstance(compressed := _compressed(form), str):
        return compressed
    if (kept := examination.matrices_kept(recursion, shaped)) is None:
        return f"the memory of {shaped.label!r} is not made of matrices like W, so the noise makes it grow with d"
    folded = Folded(compressed.form, kept + 1)
    if folded.kept_rows > form.d:
        return f"W and the memory of {shaped.label!r} need d >= {folded.kept_rows} at m={form.m}, but d={form.d}"
    return folded


def _on_roots(shaped: Shaped) -> Reduction | str:
    experiment, form = shaped.experiment, replace(shaped.form, d=0, m=0, rank=0)
    dense = isinstance(experiment.algorithm, Flow) or Bound.of(experiment.recursion).traits.needs_blocks
    if isinstance(experiment.covariance, Spiked) and experiment.covariance.overlap:
        return Tilted(form, dense)
    if form.perturbs and dense and form.strengths:
        return f"the rule of {shaped.label!r} takes a perturbation only at rank 1"
    if form.perturbs:
        return (PlanarSpectrum if form.classes else PlanarStrengths if form.strengths else Planar)(form, dense)
    if form.classes:
        return AnySpectrum(form)
    return Strengths(form) if experiment.teacher_exponent else ThreeCoordinates(replace(form, strengths=0))
