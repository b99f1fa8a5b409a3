"""This module writes the model out plainly in NumPy, as the tests' independent source of expected values.

It also has Hypothesis strategies for settings, and the repository's paths. Nothing here imports the package.
"""

import json
from fractions import Fraction
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
VALUES = ["a", "b", "c", "mass", "loss", "alignment"]


def references(name):
    """Return the reference values of tests/data/`name`.json, which were computed without JAX."""
    return json.loads((DATA / f"{name}.json").read_text())


def log_uniform(low, high):
    """Return a strategy for floats that are spread evenly in the logarithm."""
    return st.integers(0, 10**6).map(lambda i: float(low * (high / low) ** (i / 10**6)))


def dimensions(low, high):
    """Return a strategy for whole numbers that are spread evenly in the logarithm."""
    return log_uniform(low, high).map(round)


def gains(x, d, lam):
    """Return the factors by which the gradient scales the teacher's, the spike's and the bulk's part of W."""
    a, b, c = x
    r = a + (1 + lam) * b + (d - 2) * c
    return [4 * (r + 2 * a - 3), 4 * (1 + lam) * (r + 2 * (1 + lam) * b - 1), 4 * (r + 2 * c - 1)]


def exact_specgd(d, lam, eta, root, steps):
    """Return SpecGD's (a, b, c) at every step, computed in rational arithmetic from three equal roots."""
    roots = [Fraction(root)] * 3
    history = []
    for _ in range(steps + 1):
        history.append([s * s for s in roots])
        pulls = [g * s for g, s in zip(gains(history[-1], d, Fraction(lam)), roots, strict=True)]
        roots = [abs(s - Fraction(eta) * ((p > 0) - (p < 0))) for s, p in zip(roots, pulls, strict=True)]
    return np.array(history, float).T


def dense_gradient(q, teacher, w):
    """Return the population gradient at the weights `w`, under the covariance `q`."""
    error = w @ w.T - np.outer(teacher, teacher)
    return (8 * q @ error @ q + 4 * np.trace(q @ error) * q) @ w


def dense_loss(q, teacher, w):
    """Return the population loss at the weights `w`, under the covariance `q`."""
    product = q @ (w @ w.T - np.outer(teacher, teacher))
    return 2 * (product @ product).trace() + product.trace() ** 2


def dense_observables(q, teacher, w):
    """Return the variables of a result, for a basis whose first two axes are the directions of a and of b."""
    m = w @ w.T
    return {
        "a": teacher @ m @ teacher / (teacher @ teacher) ** 2,
        "b": m[1, 1],
        "c": np.diag(m)[2:].mean(),
        "mass": np.trace(m @ q),
        "loss": dense_loss(q, teacher, w),
        "alignment": teacher @ m @ teacher / np.linalg.norm(m) / (teacher @ teacher),
    }


def observables_of_any_teacher(q, teacher, w, top, centred=False):
    """Return the variables of a result under the covariance diag(`q`). `top` is the index of its top eigenvector."""
    m, unit = w @ w.T, teacher / np.linalg.norm(teacher)
    spike = np.eye(len(q))[top] - unit[top] * unit
    spike /= np.linalg.norm(spike)
    product = q[:, None] * (m - np.outer(teacher, teacher))
    return {
        "a": unit @ m @ unit / (teacher @ teacher),
        "b": spike @ m @ spike,
        "c": (np.trace(m) - unit @ m @ unit - spike @ m @ spike) / (len(q) - 2),
        "mass": q @ np.diag(m),
        "loss": 2 * (product @ product).trace() + (0 if centred else product.trace() ** 2),
        "alignment": unit @ m @ unit / np.linalg.norm(m),
    }


def polar_factor(x):
    """Return UVᵀ for each matrix X = USVᵀ of full rank in a stack."""
    left, _, right = np.linalg.svd(x, full_matrices=False)
    return left @ right


def abc(result):
    """Stack a result's a, b and c into one array."""
    return np.array([result[name].values for name in "abc"])
