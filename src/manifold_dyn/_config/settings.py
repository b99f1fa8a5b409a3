"""Declares every setting that does not belong to an algorithm, in frozen groups such as `Sizes` and `Steps`.

An `Experiment` holds one group of each kind. A field that is added here gets its keyword, flag, TOML key and sweep
axis, and takes part in the comparison of results. A new one belongs in `OPTIONAL_GROUPS`, where it takes no name away
from users. The module is light to import, since `--help` reads it.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple, Self

from .._errors import BadValue
from .._fields import CompoundField, NumberField, Role, Settings, choice, compound, fields_of, flag, number
from .._model.schedules import CONSTANT, DECAYS, Decay, ScheduleParams

if TYPE_CHECKING:
    from jax import Array

    from .._files.arrays import Source
    from .._files.spectrum import Entries
    from .._model.eigenspaces import Eigenvalues
    from .._model.observers import ObserverFunction
    from .experiment import Experiment

Engine = Literal["auto", "reduced", "ambient"]
ReductionName = Literal[
    "auto",
    "three-coordinates",
    "strengths",
    "spectrum",
    "tilted-spike",
    "perturbed-plane",
    "perturbed-strengths",
    "perturbed-spectrum",
    "teacher-block",
    "compressed-rows",
    "sufficient-components",
    "folded-rows",
    "none",
    "auto-0.1",
]
Precision = Literal["float64", "float32"]
PolarMethod = Literal["auto", "svd", "matmul"]
Basis = Literal["auto", "random", "eigen"]
Init = Literal["stiefel", "gaussian"]
ObjectiveName = Literal["plain", "centred"]
ScheduleName = Literal["constant", "linear", "cosine", "exponential", "wsd"]

AUTO_WITHOUT_FOLDING = "auto-0.1"  # the value of `reduction` that chooses as "auto" does, but never "folded-rows"

EVERY = NumberField("Record every n-th step, and the last.", 1, 2e9, whole=True)
TIMES = NumberField("Times at which a flow is recorded.", 0, 1e12)
START = NumberField(
    "Your own start in place of rho0: a0,b0,c0, or a d×m matrix or its .npy file.", 0, 1e12, least_in_float32=1e-32
)
CHUNK_CELLS = NumberField("Most cells in a chunk of a new store. [default: by engine and memory]", 1, 1e9, whole=True)
_COOLDOWN = 0.2


def _parse_every(value: object) -> float:
    from .._values import read_number

    return read_number("every", value, EVERY)


def _parse_times(value: object) -> float | tuple[float, ...]:
    from .._values import read_numbers

    times = read_numbers("times", value, TIMES)
    if not times.ndim:
        return times.item()
    is_increasing = times[1:] > times[:-1]
    if not is_increasing.all():
        index = is_increasing.argmin()
        raise BadValue(f"times must be sorted and increasing, but {times[index + 1]:g} follows {times[index]:g}")
    return tuple(times.tolist())


def _parse_start(value: object) -> tuple[float, ...] | list[list[float]]:
    from .._files.arrays import read_start_matrix
    from .._values import is_formula, read_numbers

    has_rows = isinstance(value, list | tuple) and any(_has_length(entry) for entry in value)
    if has_rows or getattr(value, "ndim", 0) > 1 or is_formula(value) or isinstance(value, os.PathLike):
        return read_start_matrix(value).tolist()
    start = read_numbers("start", value, START)
    if start.shape != (3,):
        raise BadValue(f"start={start.tolist()} must be three numbers (a0, b0, c0), or a d×m matrix")
    return tuple(start.tolist())


def _has_length(value: object) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _parse_spectrum(value: object) -> Entries:
    from .._files.spectrum import read_entries

    return read_entries(value)


def _parse_teacher_vector(value: object) -> Source:
    from .._files.arrays import read_components

    return read_components(value)


class Sizes(Settings):
    """The shape of the weights."""

    d: int = number("Dimension of the inputs.", 3, 1e12, whole=True)
    m: int | None = number("Width: W is d×m. [default: d]", 1, 1e12, default=None, whole=True, follows="d")

    @property
    def width(self) -> int:
        return self.d if self.m is None else self.m


class Covariance(Settings):
    """A covariance, which gives its eigenvalues and how often each occurs. They are built once for each job."""

    name: ClassVar[str]
    is_traced: ClassVar[bool] = False  # kernels build it from traced numbers, and get no array of eigenvalues
    also_reads: ClassVar[tuple[str, ...]] = ("d",)  # the settings of other groups on which the eigenvalues depend

    @property
    def teacher_position(self) -> int | None:
        """Return the index of the eigenvector that w* lies along, or None for the last with variance."""
        return None

    def size(self, experiment: Experiment) -> int:
        """Return how many eigenvalues `build` gives."""
        raise NotImplementedError

    def build(self, experiment: Experiment) -> Eigenvalues:
        """Return the eigenvalues, and how often each occurs."""
        raise NotImplementedError

    def key(self, experiment: Experiment) -> Hashable:
        """Return a cache key that is equal for experiments with the same eigenvalues."""
        groups = experiment.groups().values()
        return self, *(getattr(group, name) for name in self.also_reads for group in groups if name in fields_of(group))


class Spiked(Covariance):
    """The covariance that is the identity but for one direction of larger variance."""

    name = "spiked"
    is_traced = True

    lam: float = number("Strength λ of the spike in Q = I + λvvᵀ.", 0, 1e12, neutral=0)
    overlap: float = number("Overlap v·w* of spike and teacher.", -1, 1, default=0, role=Role.SWITCHES)

    def size(self, experiment: Experiment) -> int:
        return 2

    def build(self, experiment: Experiment) -> Eigenvalues:
        from .._model.eigenspaces import spiked

        return spiked(experiment.sizes.d, self.lam)


class Spectral(Covariance):
    """A covariance whose eigenvalues the kernels get as an array, and among which the teacher can be placed."""

    teacher: int | None = number(
        "Eigenvector that w* lies along: 0 is the top one, -1 the last. [default: the last with variance]",
        -1e12,
        1e12,
        default=None,
        whole=True,
        role=Role.SHAPES,
    )

    @property
    def teacher_position(self) -> int | None:
        return self.teacher


class PowerLaw(Spectral):
    """The covariance whose eigenvalues fall as a power of their index."""

    name = "power-law"

    exponent: float = number("Eigenvalues of the power law fall as i^-exponent.", 0, 10, role=Role.SHAPES)

    def size(self, experiment: Experiment) -> int:
        from .._model.bins import LONGEST_LISTED

        return (
            experiment.sizes.d if experiment.bins is None else min(experiment.sizes.d, LONGEST_LISTED + experiment.rank)
        )

    def build(self, experiment: Experiment) -> Eigenvalues:
        from .._model.eigenspaces import power_law

        return power_law(experiment.sizes.d, self.exponent, experiment.teacher, experiment.bins)


class DistinctEigenvalues(NamedTuple):
    """The distinct eigenvalues of a user's spectrum, largest first, and how often each occurs."""

    eigenvalues: list[float]
    counts: list[int]


class UserSpectrum(Spectral):
    """The covariance whose eigenvalues the user lists."""

    name = "spectrum"

    # The parser returns `Entries`, in the user's order. `parse.py` matches a teacher to them, and then merges them.
    spectrum: DistinctEigenvalues = compound(
        CompoundField("Your own eigenvalues of Q: a text file of one column, or .npy.", "FILE", parser=_parse_spectrum)
    )

    def size(self, experiment: Experiment) -> int:
        return len(self.spectrum.counts)

    def build(self, experiment: Experiment) -> Eigenvalues:
        import numpy as np

        return np.asarray(self.spectrum.eigenvalues, float), np.asarray(self.spectrum.counts, float)


COVARIANCES: dict[str, type[Covariance]] = {"spiked": Spiked, "power-law": PowerLaw, "spectrum": UserSpectrum}


class Teaching(Settings):
    """A teacher of several directions. An experiment has this group only if one of its settings is given."""

    rank: int = number("Directions of the teacher.", 1, 1e12, default=1, whole=True, role=Role.SHAPES)
    teacher_exponent: float = number(
        "The teacher's strengths fall as j^-teacher_exponent.", 0, 10, default=0, role=Role.SHAPES
    )
    directions: bool | None = flag("Record how far each direction of the teacher is learned.", default=None)


class Task(Settings):
    """The variants of the learning problem. An experiment has this group only if one of its settings is given."""

    objective: str = choice(
        "centred subtracts its mean from prediction and label, which is matrix factorisation. Several are an axis.",
        ObjectiveName,
        default="plain",
        can_be_axis=True,
    )
    # `parse.py` matches the parsed components to the spectrum. There is then one for each distinct eigenvalue.
    teacher_vector: list[float] | None = compound(
        CompoundField(
            "The components of w* along Q's eigenvectors, in the spectrum's order: a text file of one column, or .npy.",
            "FILE",
            parser=_parse_teacher_vector,
        ),
        default=None,
    )
    teacher_decay: float | None = number(
        "Spread w* over all eigenvectors, with components that fall as i^-teacher_decay from the top.",
        -10,
        10,
        default=None,
        role=Role.SHAPES,
    )
    bins: int | None = number(
        "Approximate a power law or a spectrum by at most so many distinct eigenvalues.",
        3,
        1e4,
        default=None,
        whole=True,
        role=Role.SHAPES,
    )
    samples: int | None = number(
        "Train on one fixed set of so many samples, on the full matrix. [default: the population gradient]",
        1,
        1e9,
        default=None,
        whole=True,
        role=Role.SHAPES,
    )


class Start(Settings):
    """The initial weights."""

    init: str = choice("The start: M₀ a multiple of I, or independent normal entries.", Init, default="stiefel")

    @property
    def kind(self) -> str:
        """Return "stiefel", "gaussian", "given" or "matrix", as `StaticConfig.init` holds it."""
        return self.init

    def scaled(self, factor: float) -> Self:
        """Return the start with M₀ multiplied by a factor."""
        raise NotImplementedError


class DrawnStart(Start):
    """Initial weights that are drawn from the seed."""

    rho0: float = number(
        "Scale ρ₀ of the start: the mass of a Stiefel start.", 1e-100, 1e12, default=0.01, least_in_float32=1e-20
    )

    def scaled(self, factor: float) -> Self:
        return replace(self, rho0=factor * self.rho0)


class GivenStart(Start):
    """The user's own initial a, b and c, as a tuple, or their own initial W, as a list of its rows."""

    start: tuple[float, ...] | list[list[float]] = compound(
        CompoundField(START.help, "A,B,C|FILE", START, _parse_start)
    )

    @property
    def kind(self) -> str:
        return "given" if isinstance(self.start, tuple) else "matrix"

    def scaled(self, factor: float) -> Self:
        if isinstance(self.start, tuple):
            return replace(self, start=tuple(factor * x for x in self.start))
        return replace(self, start=[[factor**0.5 * x for x in row] for row in self.start])


class Randomness(Settings):
    """The label noise and the seed."""

    noise: float = number("Standard deviation σ of the label noise.", 0, 1e12, default=0)
    seed: int = number(
        "Seed of the start, the directions and the minibatches.", 0, 2**32 - 1, default=0, whole=True, role=Role.SHAPES
    )


class Steps(Settings):
    """How a discrete algorithm advances. `eta` is None for an optimizer that has its learning rate built in."""

    eta: float | None = number("Learning rate η.", 1e-15, 1e15, default=None, least_in_float32=1e-7)
    steps: int = number("Number of updates.", 0, 2e9, whole=True, role=Role.SHAPES)
    batch: int | None = number(
        "Samples in each fresh minibatch. [default: the population gradient]",
        1,
        1e9,
        default=None,
        whole=True,
        role=Role.SHAPES,
    )
    weight_decay: float = number(
        "Decoupled weight decay: W loses η·weight_decay·W a step.", 0, 1e12, default=0, role=Role.SWITCHES
    )
    perturbation: float = number(
        "Size p of a kick between w* and the spike after each update. 1e-16 stands in for a full matrix's rounding.",
        0,
        1,
        default=0,
        role=Role.SWITCHES,
        least_in_float32=1e-20,
    )
    departure: bool | None = flag(
        "Predict the step at which rounding takes a full matrix off the manifold.", default=None
    )
    every: int | None = compound(CompoundField(EVERY.help, "N", EVERY, _parse_every), default=None)


class Times(Settings):
    """How a flow advances. One time asks for final values, and a tuple for a history over the dimension `time`."""

    times: float | tuple[float, ...] = compound(CompoundField(TIMES.help, "X", TIMES, _parse_times))

    @property
    def recorded(self) -> tuple[float, ...]:
        return self.times if isinstance(self.times, tuple) else (self.times,)


UserSchedule = Callable[["Array"], "Array"]  # from the index of an update to a factor on η


class Schedule(Settings):
    """The factor on the learning rate over time. An experiment has this group only if one of its settings is given."""

    schedule: str = choice(
        "How a factor on η decays after the warm-up. Several are an axis.",
        ScheduleName,
        default=CONSTANT,
        can_be_axis=True,
    )
    warmup: int = number(
        "Updates over which the factor rises from 0 to 1.", 0, 2e9, default=0, whole=True, role=Role.SWITCHES
    )
    floor: float | None = number(
        "The factor at which a decay ends. [default: 0, but 0.01 for exponential]", 0, 1, default=None
    )
    decay_steps: int | None = number(
        "The update at which a decay ends, counted from the start. [default: steps]",
        1,
        2e9,
        default=None,
        whole=True,
        follows="steps",
    )
    cooldown: float | None = number(
        f"The share of decay_steps, at their end, over which wsd decays. [default: {_COOLDOWN}]", 0, 1, default=None
    )
    functions: tuple[tuple[str, UserSchedule], ...] = ()  # the user's schedules, with their labels

    @property
    def decay(self) -> Decay | None:
        return DECAYS.get(self.schedule)

    @property
    def function(self) -> UserSchedule | None:
        return dict(self.functions).get(self.schedule)

    def schedule_params(self, steps: int) -> ScheduleParams | None:
        """Return the traced numbers, or None if the rate is η throughout. Settings that hold arrays give arrays."""
        import numpy as np

        if self.schedule == CONSTANT and not np.any(self.warmup):
            return None
        warmup = np.asarray(self.warmup, np.int32)
        if self.decay is None:
            return ScheduleParams(warmup, warmup, warmup, 1.0, 0.0)
        end = np.asarray(steps if self.decay_steps is None else self.decay_steps, np.int32)
        floor = self.decay.usual_floor if self.floor is None else self.floor
        begin = warmup
        if self.decay.is_late:
            length = np.rint(end * (_COOLDOWN if self.cooldown is None else self.cooldown))
            begin = np.maximum(warmup, end - length.astype(np.int32))
        return ScheduleParams(warmup, begin, end, floor, np.log(floor) if self.decay.least_floor else 0.0)


def schedule_defaults(schedule: str) -> dict[str, float | str | None]:
    """Return the settings that the schedule of this name or label reads, with their defaults under it."""
    defaults: dict[str, float | str | None] = {"schedule": CONSTANT, "warmup": 0}
    if decay := DECAYS.get(schedule):
        defaults |= {"floor": decay.usual_floor, "decay_steps": None}
        if decay.is_late:
            defaults["cooldown"] = _COOLDOWN
    return defaults


class Ending(Settings):
    """The summary of a run's last steps. An experiment has this group only if one of its settings is given."""

    tail: int = number(
        "Report the least, mean and greatest loss, alignment and a over so many last steps, and their period.",
        1,
        1e6,
        whole=True,
        role=Role.SHAPES,
    )
    period_tolerance: float = number(
        "Relative difference up to which two states of the tail count as the same.", 0, 0.1, default=1e-6
    )


class Observing(Settings):
    """The further quantities to record. An experiment has this group only if `observe` is given."""

    observe: tuple[str, ...] = compound(
        CompoundField(
            "Record gradient_norm or nuclear_rank too; in Python, also functions of your own.", "NAME,...", is_list=True
        )
    )
    functions: tuple[tuple[str, ObserverFunction], ...] = ()  # the user's, with their names


class Levels(Settings):
    """The thresholds of the stage times."""

    delta: float = number("Level δ of the stage times t1a and t2.", 1e-100, 1, default=0.05)
    epsilon: float = number("The stage time t2a waits for a mass of 1 − ε.", 0, 1, default=0.25)


class Numerics(Settings):
    """How the run is computed."""

    engine: str = choice(
        "auto takes the smallest exact system. Several are an axis.", Engine, default="auto", can_be_axis=True
    )
    reduction: str = choice("The system that computes, by its name in a result.", ReductionName, default="auto")
    dtype: str = choice("Working precision.", Precision, default="float64")
    polar: str = choice("Polar factor by SVD or by matrix products; auto: SVD on a CPU.", PolarMethod, default="auto")
    basis: str = choice(
        "Coordinates of the ambient engine; auto is random wherever that matters.", Basis, default="auto"
    )

    @property
    def names_a_reduction(self) -> bool:
        """Return whether `reduction` names one, instead of leaving the choice to us."""
        return self.reduction not in ("auto", AUTO_WITHOUT_FOLDING)

    @property
    def may_fold(self) -> bool:
        """Return whether an automatic choice may take the reduction "folded-rows"."""
        return self.reduction != AUTO_WITHOUT_FOLDING


# The groups beside the covariances. No algorithm of a user's may take the name of one of their settings.
CORE_GROUPS: tuple[type[Settings], ...] = Sizes, DrawnStart, GivenStart, Randomness, Steps, Times, Levels, Numerics
# An experiment has one of these only if it is asked for. Until then a user may give its names another meaning.
OPTIONAL_GROUPS: dict[str, type[Settings]] = {
    "schedule": Schedule,
    "teaching": Teaching,
    "task": Task,
    "ending": Ending,
    "observing": Observing,
}
# An axis or a target may have the name of a setting in one of these, while it is not in use. Every run has a schedule.
GROUPS_WITH_FREE_NAMES = tuple(group for group in OPTIONAL_GROUPS.values() if group is not Schedule)
