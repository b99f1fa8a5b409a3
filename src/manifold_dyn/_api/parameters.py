"""Every setting of a run: its meaning, default and range. Light to import, since `--help` reads it."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import NamedTuple

FLOWS = ("gf", "specgf")


class Number(NamedTuple):
    help: str
    low: float
    high: float
    default: float | None = None
    whole: bool = False
    scope: str = "any"  # where it has a meaning: "discrete", an algorithm, or a covariance

    @property
    def allowed(self) -> str:
        low, high = (f"{end:.10g}" for end in (self.low, self.high))
        return f"{'a whole number' if self.whole else 'a number'} from {low} to {high}"


class Choice(NamedTuple):
    help: str
    options: tuple[str, ...]  # the first is the default


# Each can be an axis of a sweep, whose dimensions come in this order.
NUMBERS = {
    "d": Number("Dimension of the inputs.", 3, 1e12, whole=True),
    "lam": Number("Strength λ of the spike in Q = I + λvvᵀ.", 0, 1e12, scope="spiked"),
    "exponent": Number("Eigenvalues of the power law fall as i^-exponent.", 0, 10, scope="power-law"),
    "eta": Number("Learning rate η.", 1e-15, 1e15, scope="discrete"),
    "steps": Number("Number of updates.", 0, 2e9, whole=True, scope="discrete"),
    "rho0": Number("Scale ρ₀ of the start: the mass of a Stiefel start.", 1e-100, 1e12, 0.01, scope="drawn"),
    "m": Number("Width: W is d×m. [default: d]", 1, 1e12, whole=True),
    "overlap": Number("Overlap v·w* of spike and teacher.", -1, 1, 0, scope="spiked"),
    "teacher": Number(
        "Eigenvector that w* lies along: 0 is the top one, -1 the last. [default: the last with variance]",
        -1e12,
        1e12,
        whole=True,
        scope="eigenvalues",
    ),
    "batch": Number(
        "Samples in each fresh minibatch. [default: the population gradient]",
        1,
        1e9,
        whole=True,
        scope="discrete",
    ),
    "noise": Number("Standard deviation σ of the label noise.", 0, 1e12, 0),
    "momentum": Number("Muon's momentum.", 0, 0.999999, 0.95, scope="muon"),
    "ns_steps": Number("Muon's Newton–Schulz steps.", 0, 30, 5, whole=True, scope="muon"),
    "weight_decay": Number("Decoupled weight decay: W loses η·weight_decay·W a step.", 0, 1e12, 0, scope="discrete"),
    "seed": Number("Seed of the start, the directions and the minibatches.", 0, 2**32 - 1, 0, whole=True),
    "delta": Number("Level δ of the stage times t1a and t2.", 1e-100, 1, 0.05),
    "epsilon": Number("The stage time t2a waits for a mass of 1 − ε.", 0, 1, 0.25),
    "rtol": Number("GF's relative tolerance. [default: by engine and dtype]", 1e-14, 0.1, scope="gf"),
    "atol": Number("GF's absolute tolerance. [default: by engine and dtype]", 1e-30, 0.1, scope="gf"),
    "max_steps": Number("GF's solver steps allowed between two times.", 1, 1e9, 50_000, whole=True, scope="gf"),
    "flow_step": Number(
        "The SpecGD step that stands in for SpecGF on the full matrix. [default: 0.016/√Tr Q]",
        1e-12,
        1,
        scope="specgf",
    ),
}

EVERY = Number("Record every n-th step, and the last.", 1, 2e9, whole=True, scope="discrete")
TIMES = Number("Times at which a flow is recorded.", 0, 1e12, scope="flow")
CHUNK_CELLS = Number("Most cells in a chunk of a new store. [default: by engine and memory]", 1, 1e9, whole=True)
START = Number("Your own start a0,b0,c0, in place of rho0.", 0, 1e12)

CHOICES = {
    "init": Choice("The start: M₀ a multiple of I, or independent normal entries.", ("stiefel", "gaussian")),
    "engine": Choice("auto takes the smallest exact system.", ("auto", "reduced", "ambient")),
    "dtype": Choice("Working precision.", ("float64", "float32")),
    "polar": Choice("Polar factor by SVD or by matrix products; auto: SVD on a CPU.", ("auto", "svd", "matmul")),
    "basis": Choice(
        "Coordinates of the ambient engine; auto is random wherever that matters.",
        ("auto", "random", "eigen"),
    ),
}


_SYNONYMS = {
    "lambda": "lam",
    "λ": "lam",
    "lr": "eta",
    "learning_rate": "eta",
    "η": "eta",
    "batch_size": "batch",
}


def setting_names() -> tuple[str, ...]:
    return (*NUMBERS, *CHOICES, "covariance", "spectrum", "times", "start")


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is not known, with the nearest one that is."""
    known = list(known)
    word = str(name).lower()
    swapped = [option for option in known if sorted(option) == sorted(word)]
    close = swapped or get_close_matches(_SYNONYMS.get(word, word), known, n=1)
    hint = f"did you mean {close[0]!r}? " if close else ""
    return f"unknown {kind} {name!r}; {hint}{'Known' if close else 'known'}: {', '.join(known)}"
