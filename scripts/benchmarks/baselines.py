"""Compute what this package computes, the way one would without it: in NumPy, SciPy, plain JAX and C.

The sections of the benchmark time the package against these.
"""

import ctypes
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.integrate import solve_ivp

RHO0 = 0.01
Cells = Float[np.ndarray, " cells"]
Coefficients = Float[np.ndarray, "3 cells"]
Value = float | np.ndarray | Array  # of one cell, or of each
State = tuple[Value, ...]  # (a, b, c), or their square roots


def gains(x: Iterable[Value], d: float, lam: Value) -> State:
    """Return the factors by which the gradient scales the teacher's, the spike's and the bulk's part of W."""
    a, b, c = x
    r = a + (1 + lam) * b + (d - 2) * c
    return 4 * (r + 2 * a - 3), 4 * (1 + lam) * (r + 2 * (1 + lam) * b - 1), 4 * (r + 2 * c - 1)


def _recursion(
    xp: ModuleType, loop: Callable[..., State], algorithm: str, d: float, steps: int, lam: Value, eta: Value
) -> Value:
    """Return the final (a, b, c), given an array module `xp` and a `loop` with the signature of `lax.fori_loop`."""
    start = RHO0 / (d + lam)

    def gd(_: int, x: State) -> State:
        return tuple(y * (1 - eta * g) ** 2 for y, g in zip(x, gains(x, d, lam), strict=True))

    def specgd(_: int, roots: State) -> State:
        pulls = gains([s * s for s in roots], d, lam)
        return tuple(xp.abs(s - eta * xp.sign(g * s)) for s, g in zip(roots, pulls, strict=True))

    if algorithm == "gd":
        return xp.stack(loop(0, steps, gd, (start,) * 3))
    return xp.stack(loop(0, steps, specgd, (xp.sqrt(start),) * 3)) ** 2


def numpy_sweep(algorithm: str, d: float, steps: int, lam: Cells, eta: Cells) -> Coefficients:
    """Step all cells together in a Python loop over NumPy arrays."""

    def loop(first: int, last: int, step: Callable[[int, State], State], state: State) -> State:
        for index in range(first, last):
            state = step(index, state)
        return state

    with np.errstate(all="ignore"):
        return _recursion(np, loop, algorithm, d, steps, lam, eta)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _plain_jax(algorithm: str, d: float, steps: int, lam: Cells, eta: Cells) -> Float[Array, "3 cells"]:
    return jax.vmap(partial(_recursion, jnp, jax.lax.fori_loop, algorithm, d, steps), out_axes=1)(lam, eta)


def jax_sweep(algorithm: str, d: float, steps: int, lam: Cells, eta: Cells) -> Coefficients:
    """Step all cells in a jitted `vmap` of a `fori_loop`, in float64."""
    with jax.enable_x64(True):
        return np.asarray(_plain_jax(algorithm, d, steps, lam, eta))


_C_ALGORITHMS = "gd", "specgd", "muon"


class CBuild:
    """One build of kernel.c."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self._library = library
        counts, arrays = [ctypes.c_int, ctypes.c_long, ctypes.c_int], [np.ctypeslib.ndpointer(float, flags="C")] * 3
        library.three_coordinates.argtypes = [*counts, ctypes.c_double, ctypes.c_double, *arrays]
        library.spectrum.argtypes = [*counts, ctypes.c_int, ctypes.c_double, *arrays]

    def three_coordinates(self, algorithm: str, d: float, steps: int, lam: Cells, eta: Cells) -> Coefficients:
        """Return the final (a, b, c) of each cell, under the spike."""
        out = np.empty((3, lam.size))
        self._library.three_coordinates(_C_ALGORITHMS.index(algorithm), lam.size, steps, d, RHO0, lam, eta, out)
        return out

    def spectrum(self, algorithm: str, steps: int, eigenvalues: Float[np.ndarray, "cells d"], eta: Cells) -> Cells:
        """Return the final a of each cell, whose teacher has the last of its eigenvalues."""
        out, (cells, d) = np.empty(eta.size), eigenvalues.shape
        self._library.spectrum(_C_ALGORITHMS.index(algorithm), cells, steps, d, RHO0, eigenvalues, eta, out)
        return out


def c_builds() -> dict[str, CBuild]:
    """Return every build of kernel.c that compiles: 32 or 64 cells a block, at each vector width."""
    on_x86 = platform.machine().lower() in ("x86_64", "amd64")
    widths = {f", {bits} bits": [f"-mprefer-vector-width={bits}"] for bits in (256, 512)} if on_x86 else {"": []}
    builds = {
        f"{block} cells{width}": _compile_c(f"-DBLOCK={block}", *flags)
        for block in (32, 64)
        for width, flags in widths.items()
    }
    return {name: build for name, build in builds.items() if build}


def _compile_c(*flags: str) -> CBuild | None:
    """Compile and load kernel.c, or return None without a compiler that has OpenMP."""
    compiler = shutil.which("gcc") or shutil.which("cc")
    if compiler is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("kernel.c")
        target = Path(folder, "kernel.so")
        options = [
            "-O3",
            "-march=native",
            "-fopenmp",
            "-fno-trapping-math",
            "-fno-math-errno",
            "-shared",
            "-fPIC",
            *flags,
        ]
        if subprocess.run([compiler, *options, source, "-o", target, "-lm"]).returncode:
            return None
        return CBuild(ctypes.CDLL(str(target)))


def lsoda(d: float, lam: float, tolerance: float) -> Float[np.ndarray, " 3"]:
    """Solve the gradient flow to t = 1 with SciPy's LSODA, and return (a, b, c)."""

    def field(_: float, x: np.ndarray) -> list[float]:
        a, b, c = x
        g_a, g_b, g_c = gains(x, d, lam)
        return [-2 * g_a * a, -2 * g_b * b, -2 * g_c * c]

    return solve_ivp(field, (0, 1), [RHO0 / (d + lam)] * 3, "LSODA", rtol=tolerance, atol=1e-6 * tolerance).y[:, -1]


def numpy_ambient(algorithm: str, d: int, lam: float, eta: float, steps: int) -> float:
    """Train a full matrix and return the final a. This uses Q's structure, with w* and v along the first two axes."""
    w = np.linalg.qr(np.random.default_rng(0).standard_normal((d, d)))[0] * np.sqrt(RHO0 / (d + lam))
    for _ in range(steps):
        qw = w.copy()
        qw[1] *= 1 + lam
        inner = w.T @ qw
        gradient = 8 * (qw @ inner) + 4 * (np.trace(inner) - 1) * qw
        gradient[0] -= 8 * w[0]
        if algorithm == "specgd":
            left, singular, right = np.linalg.svd(gradient)
            gradient = left * (singular > 1e-14 * singular[0]) @ right
        w -= eta * gradient
    return float(w[0] @ w[0])


@partial(jax.jit, static_argnums=(0, 1, 2, 3, 4))
def jax_sampled(algorithm: str, d: int, m: int, batch: int, steps: int, lam: float, eta: float) -> Float[Array, ""]:
    """Train one cell that draws its own minibatches, and return its final mass."""
    root = jnp.ones(d).at[1].set(jnp.sqrt(1 + lam))

    def loss(w: Float[Array, "d m"], x: Float[Array, "batch d"]) -> Float[Array, ""]:
        return jnp.mean((jnp.sum((x @ w) ** 2, axis=1) - x[:, 0] ** 2) ** 2)

    def step(w: Float[Array, "d m"], key: PRNGKeyArray) -> tuple[Float[Array, "d m"], None]:
        gradient = jax.grad(loss)(w, jax.random.normal(key, (batch, d)) * root)
        if algorithm == "specgd":
            left, _, right = jnp.linalg.svd(gradient, full_matrices=False)
            gradient = left @ right
        return w - eta * gradient, None

    start = jax.random.normal(jax.random.key(0), (d, m)) * jnp.sqrt(RHO0 / (m * d))
    w = jax.lax.scan(step, start, jax.random.split(jax.random.key(1), steps))[0]
    return jnp.sum((root[:, None] * w) ** 2)
