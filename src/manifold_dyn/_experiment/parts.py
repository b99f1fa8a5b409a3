"""The parts of an experiment, but for its covariance and its algorithm. Light to import."""

from dataclasses import replace
from typing import Self

from .._settings import Compound, Number, Role, Settings, choice, compound, flag, number
from .._status import AS_FIRST_RELEASED, FOLDED

EVERY = Number("Record every n-th step, and the last.", 1, 2e9, whole=True)
TIMES = Number("Times at which a flow is recorded.", 0, 1e12)
START = Number("Your own start a0,b0,c0, in place of rho0.", 0, 1e12, least_in_float32=1e-32)
CHUNK_CELLS = Number("Most cells in a chunk of a new store. [default: by engine and memory]", 1, 1e9, whole=True)


class Sizes(Settings):
    d: int = number("Dimension of the inputs.", 3, 1e12, whole=True)
    m: int | None = number("Width: W is d×m. [default: d]", 1, 1e12, default=None, whole=True)

    @property
    def width(self) -> int:
        return self.d if self.m is None else self.m


class Teaching(Settings):
    """An experiment has these only if one of them is given."""

    rank: int = number("Directions of the teacher.", 1, 1e12, default=1, whole=True, role=Role.SHAPES)
    teacher_exponent: float = number(
        "The teacher's strengths fall as j^-teacher_exponent.", 0, 10, default=0, role=Role.SHAPES
    )
    directions: bool | None = flag("Record how far each direction of the teacher is learned.", default=None)


class Start(Settings):
    init: str = choice(
        "The start: M₀ a multiple of I, or independent normal entries.", default="stiefel", others=("gaussian",)
    )

    @property
    def kind(self) -> str:
        """`Form.init`."""
        return self.init

    def scaled(self, factor: float) -> Self:
        raise NotImplementedError


class DrawnStart(Start):
    rho0: float = number(
        "Scale ρ₀ of the start: the mass of a Stiefel start.", 1e-100, 1e12, default=0.01, least_in_float32=1e-20
    )

    def scaled(self, factor: float) -> Self:
        return replace(self, rho0=factor * self.rho0)


class GivenStart(Start):
    start: tuple[float, ...] = compound(Compound(START.help, "A,B,C", START))

    @property
    def kind(self) -> str:
        return "given"

    def scaled(self, factor: float) -> Self:
        return replace(self, start=tuple(factor * x for x in self.start))


class Randomness(Settings):
    noise: float = number("Standard deviation σ of the label noise.", 0, 1e12, default=0)
    seed: int = number(
        "Seed of the start, the directions and the minibatches.", 0, 2**32 - 1, default=0, whole=True, role=Role.SHAPES
    )


class Steps(Settings):
    """The clock of a recursion. `eta` is None for an optimizer that has its rate built in."""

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
    every: int | None = compound(Compound(EVERY.help, "N", EVERY), default=None)


class Times(Settings):
    """The clock of a flow. One number asks for final values, and a tuple for the dimension `time`."""

    times: float | tuple[float, ...] = compound(Compound(TIMES.help, "X", TIMES))

    @property
    def recorded(self) -> tuple[float, ...]:
        return self.times if isinstance(self.times, tuple) else (self.times,)


class Levels(Settings):
    delta: float = number("Level δ of the stage times t1a and t2.", 1e-100, 1, default=0.05)
    epsilon: float = number("The stage time t2a waits for a mass of 1 − ε.", 0, 1, default=0.25)


class Numerics(Settings):
    engine: str = choice(
        "auto takes the smallest exact system. Several are an axis.",
        default="auto",
        others=("reduced", "ambient"),
        can_be_axis=True,
    )
    reduction: str = choice(
        "The system that computes, by its name in a result.",
        default="auto",
        others=(
            *("three-coordinates", "strengths", "spectrum", "tilted-spike"),
            *("perturbed-plane", "perturbed-strengths", "perturbed-spectrum"),
            *("compressed-rows", "sufficient-components", FOLDED, "none", AS_FIRST_RELEASED),
        ),
    )
    dtype: str = choice("Working precision.", default="float64", others=("float32",))
    polar: str = choice(
        "Polar factor by SVD or by matrix products; auto: SVD on a CPU.", default="auto", others=("svd", "matmul")
    )
    basis: str = choice(
        "Coordinates of the ambient engine; auto is random wherever that matters.",
        default="auto",
        others=("random", "eigen"),
    )
