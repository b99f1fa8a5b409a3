"""The errors that we raise on purpose. The command line takes any other for a fault of ours."""

from collections.abc import Iterable
from difflib import get_close_matches


class BadInput(Exception):
    """Something that the user gave, and can change."""


class BadValue(BadInput, ValueError):
    pass


class BadType(BadInput, TypeError):
    pass


class NoDevice(RuntimeError):
    """JAX could not start the backend that it was told to use."""


class ForkedProcess(RuntimeError):
    """The process was forked from one in which JAX had started, and cannot use it."""


_OTHER_NAMES = {
    "lam": "lambda lambda_ lmbda λ",
    "eta": "lr learning_rate rate step_size stepsize η",
    "batch": "batch_size bs n",
    "momentum": "beta beta1 b1 β mu",
    "noise": "sigma σ",
    "rho0": "rho theta ρ₀",
    "d": "dim dimension",
    "m": "width hidden",
    "steps": "iterations iters epochs",
    "weight_decay": "wd",
}
_SYNONYMS = {word: name for name, words in _OTHER_NAMES.items() for word in words.split()}
# One of these that looks like a setting means something else.
_SYMBOLS = ("alpha", "beta2", "gamma", "kappa", "tau", "zeta")


def nearest(name: object, known: Iterable[str]) -> str | None:
    """What a name that is not known may have been meant as."""
    word, known = str(name).lower(), list(known)
    if word not in known and (word in _SYNONYMS or word in _SYMBOLS):
        return _SYNONYMS[word] if _SYNONYMS.get(word) in known else None
    swapped = [option for option in known if sorted(option) == sorted(word)]
    return next(iter(swapped or get_close_matches(word, known, n=1)), None)


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    known = list(known)
    hint = f"did you mean {close!r}? Known" if (close := nearest(name, known)) else "known"
    return f"unknown {kind} {name!r}; {hint}: {', '.join(known)}"


def cause_of(error: Exception) -> str:
    """One line on an error in a user's code."""
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line[:300]}"
