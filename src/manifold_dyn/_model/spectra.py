"""Covariances that are given by their eigenvalues. These are built on the host, once for a batch."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

Eigenvalues = tuple[Float[np.ndarray, " distinct"], Float[np.ndarray, " distinct"]]  # values, counts


class Family(NamedTuple):
    parameter: str  # the setting that selects a member
    size: Callable[[Mapping[str, Any]], int]  # how many eigenvalues `build` returns
    build: Callable[[Mapping[str, Any]], Eigenvalues]


def _power_law(settings: Mapping[str, Any]) -> Eigenvalues:
    decay = np.arange(1.0, settings["d"] + 1) ** -settings["exponent"]
    return decay * (decay.size / decay.sum()), np.ones_like(decay)


def _listed(settings: Mapping[str, Any]) -> Eigenvalues:
    spectrum = settings["spectrum"]
    return np.asarray(spectrum["eigenvalues"], float), np.asarray(spectrum["counts"], float)


FAMILIES = {
    "power-law": Family("exponent", lambda settings: settings["d"], _power_law),
    "spectrum": Family("spectrum", lambda settings: len(settings["spectrum"]["counts"]), _listed),
}


def arrange(eigenvalues: Eigenvalues, teacher: int | None) -> Eigenvalues:
    """Put the teacher's direction first and the top one of the others second, each on its own.

    `teacher` counts directions from the largest eigenvalue, or from the smallest if negative.
    None takes the smallest positive eigenvalue.
    """
    order = np.argsort(-eigenvalues[0], kind="stable")
    values, counts = eigenvalues[0][order], eigenvalues[1][order]
    if teacher is None:
        signal = np.count_nonzero(values) - 1
    else:
        signal = np.searchsorted(np.cumsum(counts), teacher % counts.sum(), side="right")
    if values[signal] == 0:
        raise ValueError(f"teacher={teacher} picks a zero eigenvalue; the data must vary along the teacher")
    counts[signal] -= 1
    top = np.flatnonzero(counts)[0]
    counts[top] -= 1
    left = counts > 0
    return np.r_[values[signal], values[top], values[left]], np.r_[1.0, 1.0, counts[left]]
