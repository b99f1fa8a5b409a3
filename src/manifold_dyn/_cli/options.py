"""Flags, made from the table of settings, and their way into keyword arguments."""

from collections.abc import Callable, Iterable
from typing import Any

import click

from .._api.parameters import CHOICES, CHUNK_CELLS, EVERY, NUMBERS, START, TIMES, Number, setting_names
from .axes import parse_axis
from .config import read_config

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

_NUMERIC = NUMBERS | {"times": TIMES, "start": START, "every": EVERY, "chunk_cells": CHUNK_CELLS}
_TEXT = {
    "covariance": ("NAME", "spiked, with --lam, or power-law, with --exponent. [default: spiked]"),
    "spectrum": ("FILE", "Your own eigenvalues of Q: a text file of one column, or .npy."),
    "output": ("FILE", "Save the result; the ending picks .zarr, .nc or .csv."),
    "plot": ("FILE", "Draw the result; the ending picks .png, .pdf, .svg, .eps or .jpg."),
    "config": ("FILE", "Read settings from a TOML file; flags override it."),
}
_SWITCHES = {
    "overwrite": "Replace outputs that exist.",
    "quiet": "Show no progress bar.",
}


def _flag(name: str) -> Decorator:
    names = ["--" + name.replace("_", "-"), *({"output": ["-o"], "quiet": ["-q"]}.get(name, []))]
    if name in _SWITCHES:
        return click.option(*names, is_flag=True, help=_SWITCHES[name])
    if name in _NUMERIC:
        spec = _NUMERIC[name]
        default = "" if spec.default is None else f" [default: {spec.default:g}]"
        return click.option(
            *names,
            metavar="A,B,C" if name == "start" else "N" if spec.whole else "X",
            help=spec.help + default,
        )
    if name in CHOICES:
        choice = CHOICES[name]
        return click.option(
            *names, metavar="|".join(choice.options), help=f"{choice.help} [default: {choice.options[0]}]"
        )
    return click.option(*names, metavar=_TEXT[name][0], help=_TEXT[name][1])


def flags(*names: str) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for name in reversed(names):
            command = _flag(name)(command)
        return command

    return decorate


_FIRST = ("d", "lam", "eta", "steps", "times", "output", "plot", "overwrite", "config", "every")
run_flags = flags(*dict.fromkeys((*_FIRST, *setting_names(), "quiet")))


def keywords(algorithms: Iterable[str], given: dict[str, Any]) -> dict[str, Any]:
    """The file's settings under the flags, with every axis spelt out."""
    config = given.pop("config", None)
    words = [
        word for argument in algorithms for word in ([argument] if _is_toml(argument) else argument.split(",")) if word
    ]
    files = [word for word in words if _is_toml(word)] + ([config] if config else [])
    if len(files) > 1:
        raise ValueError(f"give one file of settings, not {' and '.join(files)}")
    settings = read_config(files[0], ["algorithm", *(key for key in given if key not in _SWITCHES)]) if files else {}
    if given.get("start") is not None:
        settings.pop("rho0", None)
    settings |= {name: value for name, value in given.items() if value is not None}
    if names := [word for word in words if not _is_toml(word)]:
        settings["algorithm"] = names if len(names) > 1 else names[0]
    if "algorithm" not in settings:
        raise ValueError("name an algorithm: gd, specgd, muon, adam or signgd, or the flow gf or specgf")
    settings["progress"] = not settings.pop("quiet")
    return {name: _parse(name, value, _NUMERIC.get(name)) for name, value in settings.items()}


def _parse(name: str, value: Any, spec: Number | None) -> Any:
    return parse_axis(name, value, spec.whole) if spec is not None and isinstance(value, str) else value


def _is_toml(word: str) -> bool:
    return word.lower().endswith(".toml")
