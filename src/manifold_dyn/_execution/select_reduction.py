"""The table of reductions, and the choice among them. `routing.py` and the cross-check call this.

To add a reduction, write its class in `_engines/reduced`, and give it a row in `REDUCTIONS`. Its name must also be
among the choices of the `reduction` setting, which are listed apart so that `--help` need not import JAX.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from .._config.settings import Spiked
from .._engines.reduced.folded import Folded, FoldedBulk, FoldedEigenspaces
from .._engines.reduced.minibatch import SufficientComponents
from .._engines.reduced.reductions import (
    AnySpectrum,
    Compressed,
    Planar,
    Reduction,
    TeacherBlock,
    ThreeCoordinates,
    Tilted,
)
from .._model.parameters import StaticConfig
from .._status import FOLDED
from ..algorithms._adapter import OptimizerAdapter
from ..algorithms._flow import Flow
from . import tracing
from .resolve import ResolvedSpec

# The weights of the operation counts in `fastest_reduction`, in multiplications. They decide which random path a seed
# gives, so they are not to be tuned.
_PER_CALL = 200_000
_PER_ENTRY = 100
_PER_NORMAL = 200
_LEAST_BYTES_AN_ENTRY = 24  # a run on the full matrix holds at least six copies of W, in float32


class NoReduction(Exception):
    """Raised if no reduction is exact for a run. Its message is the reason, which the caller puts into a sentence."""


class ReductionEntry(NamedTuple):
    """One row of the table of reductions."""

    name: str  # as in the `reduction` setting, and in results
    applies: Callable[[ResolvedSpec], object]  # true for the kind of run that it is for
    build: Callable[[ResolvedSpec], Reduction]  # raises `NoReduction` if the run is beyond one of its limits


def _has_overlap(run: ResolvedSpec) -> bool:
    covariance = run.experiment.covariance
    return isinstance(covariance, Spiked) and covariance.overlap != 0


def _without_sizes(run: ResolvedSpec) -> StaticConfig:
    """Return the config for a state whose shape is free of d, m and the rank, so that a batch can vary them."""
    return replace(run.config, d=0, m=0, rank=0)


def _three_coordinates(run: ResolvedSpec) -> ThreeCoordinates:
    return ThreeCoordinates(replace(_without_sizes(run), strengths=0))


def _any_spectrum(run: ResolvedSpec) -> AnySpectrum:
    return AnySpectrum(_without_sizes(run))


def _planar(run: ResolvedSpec, kind: type[Planar] = Planar) -> Planar | TeacherBlock:
    """Return the reduction to a 2×2 block, which is one array for a solver or a rule that needs that."""
    experiment = run.experiment
    if not isinstance(experiment.algorithm, Flow) and not OptimizerAdapter.of(experiment.recursion).traits.needs_blocks:
        return kind(_without_sizes(run))
    if run.config.strengths and not _has_overlap(run):
        raise NoReduction(f"the rule of {run.label!r} takes a perturbation only at rank 1")
    return _teacher_block(run)


def _teacher_block(run: ResolvedSpec) -> TeacherBlock:
    return TeacherBlock(_without_sizes(run))


def _compressed(run: ResolvedSpec) -> Compressed:
    return Compressed(replace(run.config, d=0), run.layout.rows(run.config.m))


def _folded(run: ResolvedSpec) -> Folded:
    if not FOLDED_ROWS.applies(run):
        raise NoReduction("it is for minibatches from a Gaussian start; give batch, m and init='gaussian'")
    kept = tracing.matrices_kept(run.experiment.recursion, run)
    if kept is None:
        raise NoReduction(
            f"the memory of {run.label!r} is not made of matrices like W, so the noise makes it grow with d"
        )
    kind = FoldedBulk if run.experiment.covariance.is_traced else FoldedEigenspaces
    config, matrices = replace(run.config, d=0), kept + 1
    needed, largest = kind.least_count(config, matrices), run.layout.counts.max(initial=0)
    if largest < needed:
        raise NoReduction(
            f"at m={config.m}, W and the memory of {run.label!r} need an eigenvalue that occurs {needed} times beside "
            f"the teacher and the spike, but at d={run.config.d} none occurs over {largest} times"
        )
    return kind.of(config, matrices, run.layout)


# A run takes the first row that applies to it.
REDUCTIONS = (
    ReductionEntry("sufficient-components", lambda run: run.config.batch, lambda run: SufficientComponents(run.config)),
    ReductionEntry("compressed-rows", lambda run: run.config.init == "gaussian", _compressed),
    ReductionEntry("teacher-block", lambda run: run.config.spread, _teacher_block),
    ReductionEntry("tilted-spike", _has_overlap, partial(_planar, kind=Tilted)),
    ReductionEntry("perturbed-spectrum", lambda run: run.config.perturbs and run.config.classes, _planar),
    ReductionEntry("perturbed-strengths", lambda run: run.config.perturbs and run.config.strengths, _planar),
    ReductionEntry("perturbed-plane", lambda run: run.config.perturbs, _planar),
    ReductionEntry("spectrum", lambda run: run.config.classes, _any_spectrum),
    ReductionEntry("strengths", lambda run: run.experiment.teacher_exponent, _any_spectrum),
    ReductionEntry("three-coordinates", lambda run: True, _three_coordinates),
)
# This one is taken only by its name, or by `fastest_reduction`. It gives a seed another path than the first row does,
# and stored settings that say `engine="reduced"` must keep theirs.
FOLDED_ROWS = ReductionEntry(FOLDED, lambda run: run.config.batch and run.config.init == "gaussian", _folded)


def smallest_reduction(run: ResolvedSpec) -> Reduction:
    """Return the reduction that `engine="reduced"` takes, or raise `NoReduction`."""
    return _build(next(entry for entry in REDUCTIONS if entry.applies(run)), run)


def named_reduction(run: ResolvedSpec, name: str) -> Reduction:
    """Return the reduction that `reduction=name` asks for, or raise `NoReduction`."""
    reduction = _build(FOLDED_ROWS, run) if name == FOLDED else smallest_reduction(run)
    if reduction.name != name:
        raise NoReduction(f"its reduction is {reduction.name!r}")
    return reduction


def fastest_reduction(run: ResolvedSpec, may_fold: bool) -> Reduction | None:
    """Return the reduction that `engine="auto"` takes, or None for the full matrix.

    For minibatches the choice goes by a count of operations that depends on the sizes alone, so that a cell takes the
    same route in every sweep.
    """
    try:
        smallest = smallest_reduction(run)
    except NoReduction:
        return None
    may_change_path = not _has_a_fixed_path(run)
    if not run.config.batch:
        if not smallest.is_drawn:
            return smallest
        return smallest if may_change_path and smallest.size.rows < run.config.d else None
    best: Reduction | None = None
    least = _direct_operations(run.config)
    if (sufficient := _sufficient_operations(run.config)) < 0.7 * least:
        best, least = smallest, sufficient
    if may_fold and may_change_path:
        with suppress(NoReduction):
            folded = replace(_folded(run), name=FOLDED)
            if _folded_operations(folded) < least:
                best = folded
    return best


def _has_a_fixed_path(run: ResolvedSpec) -> bool:
    """Return whether "auto" must keep all d rows of a Gaussian start, since a seed's draws are defined on them.

    That is so for a teacher along eigenvectors of an unbinned spectrum, unless the rows cannot fit the memory.
    """
    config = run.config
    could_fit = _LEAST_BYTES_AN_ENTRY * config.d * config.m <= run.memory
    return bool(config.classes) and not config.spread and run.experiment.bins is None and could_fit


def _build(entry: ReductionEntry, run: ResolvedSpec) -> Reduction:
    """Build the reduction of a row, after checking that the algorithm can run on it."""
    experiment = run.experiment
    if reason := OptimizerAdapter.of(experiment.recursion).lacks_rule:
        raise NoReduction(reason)
    if run.config.samples:
        raise NoReduction("a fixed training set tells all directions apart, so samples needs the full matrix")
    if run.config.init == "matrix":
        raise NoReduction("a start that is a matrix needs the full matrix")
    reduction = replace(entry.build(run), name=entry.name)
    if isinstance(experiment.algorithm, Flow):
        has_teaching = run.config.rank > 1 or experiment.records_directions
        if reason := experiment.algorithm.refusal(reduction, has_teaching):
            raise NoReduction(reason)
    return reduction


def _direct_operations(config: StaticConfig) -> int:
    """Count the operations of a step on the full matrix, with a minibatch that is drawn in full."""
    d, m, n = config.d, config.m, config.batch
    return _PER_CALL + _PER_ENTRY * d * m + 2 * d * m * n + _PER_NORMAL * n * d


def _sufficient_operations(config: StaticConfig) -> int:
    d, m, n = config.d, config.m, config.batch
    k = min(d, m + config.rank)
    products = 2 * d * m * min(d, m) + (3 * n + 14 * d) * k * k
    return _PER_CALL + _PER_ENTRY * d * m + products + _PER_NORMAL * (n + d) * k


def _folded_operations(folded: Folded) -> int:
    if isinstance(folded, FoldedEigenspaces):
        return _sufficient_operations(replace(folded.config, d=folded.rows)) + folded.folding_products
    assert isinstance(folded, FoldedBulk)
    m, n = folded.config.m, folded.config.batch
    rows, k, kept = folded.size.rows, folded.components, folded.kept
    products = 3 * n * k * k + 4 * rows * (kept * kept + k * m)
    calls = 0 if folded.is_small else _PER_CALL
    return calls + _PER_ENTRY * rows * m + products + _PER_NORMAL * folded.normals
