"""Defines the errors that the package raises on purpose, and helps to word their messages.

Every layer imports this. The command line reports these errors in one line, and takes any other for a bug.
"""

import re
from collections.abc import Callable, Iterable
from difflib import get_close_matches


class BadInput(Exception):
    """The user gave something that cannot be used, and can change it."""


class BadValue(BadInput, ValueError):
    """A value that the user gave is wrong. Callers catch it as a ValueError."""


class BadType(BadInput, TypeError):
    """An argument that the user gave has the wrong type or name. Callers catch it as a TypeError."""


class NoDevice(RuntimeError):
    """JAX could not start the backend that it was told to use."""


class ForkedProcess(RuntimeError):
    """The process was forked from one in which JAX had started, and cannot use it."""


class RemoteError(OSError):
    """The server behind a URL has failed a request. This says nothing about the result that it holds."""


class Unreachable(RemoteError, ConnectionError):
    """The server behind a URL is away or busy, so the same request may succeed later."""


# What papers and other libraries call our settings.
_OTHER_NAMES = {
    "lam": "lambda lambda_ lmbda λ",
    "eta": "lr learning_rate rate step_size stepsize η",
    "batch": "batch_size bs n",
    "samples": "n n_samples num_samples",
    "momentum": "beta beta1 b1 β mu",
    "noise": "sigma σ",
    "rho0": "rho theta ρ₀",
    "d": "dim dimension",
    "m": "width hidden",
    "steps": "iterations iters epochs",
    "weight_decay": "wd",
}
# These tell apart the settings that share one of those names.
_IN_WORDS = {"batch": "fresh samples at each step", "samples": "one fixed training set"}
# These are spelled much like a setting, as "zeta" is like "eta", but mean something else.
_SYMBOLS = ("alpha", "beta2", "gamma", "kappa", "tau", "zeta")
_LONGEST_ERROR = 1000  # characters


def describe_error(error: Exception) -> str:
    """Return an error's type and message for a report, without most of a compiler's listing."""
    text = f"{type(error).__name__}: {error}".removesuffix(": ")
    return text if len(text) <= _LONGEST_ERROR else f"{text[:_LONGEST_ERROR]} ..."


def _meanings(word: str) -> list[str]:
    """Return the settings for which others use this word."""
    return [name for name, words in _OTHER_NAMES.items() if word in words.split()]


def nearest(name: object, known: Iterable[str]) -> str | None:
    """Return the known name that an unknown one may have been meant as: a synonym of it, or a near spelling."""
    word = str(name).lower()
    options = list(known)
    if word not in options and (_meanings(word) or word in _SYMBOLS):
        return next((meant for meant in _meanings(word) if meant in options), None)
    anagrams = [option for option in options if sorted(option) == sorted(word)]
    matches = anagrams or get_close_matches(word, options, n=1)
    return matches[0] if matches else None


def did_you_mean(name: object, known: Iterable[str], spelled: Callable[[str], str] = repr) -> str:
    """Return a question that offers what an unknown name may have been meant as, or "" if nothing is near."""
    options = list(known)
    meant = [option for option in _meanings(str(name).lower()) if option in options]
    if len(meant) > 1:
        return f"did you mean {' or '.join(f'{spelled(option)} ({_IN_WORDS[option]})' for option in meant)}?"
    suggestion = nearest(name, options)
    return f"did you mean {spelled(suggestion)}?" if suggestion else ""


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Return the message for an unknown name of some kind, with a suggestion and the list of known names."""
    options = list(known)
    suggestion = did_you_mean(name, options)
    hint = f"{suggestion} Known" if suggestion else "known"
    return f"unknown {kind} {name!r}; {hint}: {', '.join(options)}"


def cause_of(error: Exception, message: str | None = None) -> str:
    """Describe in one line an error that a user's code or a library has raised, by its own message or another."""
    first_line = (str(error) if message is None else message).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line[:300]}"


def exists_already(output: object) -> BadValue:
    """Return the error for an output that would replace something without permission."""
    return BadValue(f"{output} exists already; choose another name, or pass --overwrite (overwrite=True)")


def missing_extra(what: str, extra: str) -> BadValue:
    """Return the error for a feature whose optional packages are not installed."""
    return BadValue(f'{what} needs the extra {extra!r}: in the project\'s folder, run pip install ".[{extra}]"')


def without_credentials(text: str) -> str:
    """Hide the user, the password and the query of every URL in a text. Azure's container@account is no secret."""
    text = re.sub(r"://([^\s/]*:(?!\d+/)\S*|(?<!abfs://)(?<!abfss://)(?<!az://)[^\s/]*)@", "://***@", text)
    return re.sub(r"(://[^\s?]*\?)[^\s'\"]+", r"\1***", text)
