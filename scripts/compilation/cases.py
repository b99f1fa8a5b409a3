"""The sweeps that are compiled: at least one of realistic size on every engine."""

from typing import Any

import numpy as np


def _grid(lams: int, etas: int) -> dict[str, Any]:
    return {"d": 300, "lam": np.geomspace(1, 300, lams), "eta": np.geomspace(1e-4, 0.1, etas), "steps": 1000}


_WIDE, _NARROW = _grid(512, 512), _grid(10, 10)
_SPECTRUM = _grid(1, 4096) | {"lam": None, "covariance": "power-law", "exponent": 1}
_GAUSSIAN = _NARROW | {"init": "gaussian", "m": 100}
_SAMPLED = _GAUSSIAN | {"batch": 5000, "dtype": "float32"}
_FLOW = {"d": np.geomspace(100, 1e4, 64).round(), "lam": np.geomspace(1, 300, 64), "times": np.linspace(0, 1, 101)}
_TARGET = {"targets": {"learned": "alignment >= 0.9 and a > 0.5"}}
_ENDING = {"tail": 100, "observe": ["gradient_norm", "nuclear_rank"]}
_AMBIENT = {"engine": "ambient"}
_SPREAD = _SPECTRUM | {"d": 1e9, "eta": np.geomspace(1e-7, 1e-5, 16), "teacher_decay": 0, "bins": 32}

CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "gd": ("gd", _WIDE),
    "specgd": ("specgd", _WIDE),
    "muon": ("muon", _WIDE),
    "polar-express": ("polar-express", _WIDE),
    "spectral-power-perturbed": ("spectral-power", _WIDE | {"perturbation": 1e-16}),
    "shampoo-spectrum-perturbed": ("shampoo", _SPECTRUM | {"perturbation": 1e-16}),
    "gd-513": ("gd", _grid(513, 512)),
    "gd-every-100": ("gd", _WIDE | {"every": 100}),
    "specgd-every-1-stages": ("specgd", _WIDE | {"every": 1, "stages": True}),
    "gd-float32-long-stages": ("gd", _WIDE | {"dtype": "float32", "steps": 100_000, "stages": True}),
    "specgd-cosine-target": ("specgd", _WIDE | {"schedule": "cosine", "warmup": 50} | _TARGET),
    "gd-tied-steps": ("gd", _WIDE | {"steps": "1000 + lam"} | _TARGET),
    "gd-perturbed": ("gd", _WIDE | {"perturbation": 1e-16}),
    "specgd-tilted": ("specgd", _WIDE | {"overlap": 0.3, "every": 10, "stages": True}),
    "muon-perturbed": ("muon", _WIDE | {"perturbation": 1e-16}),
    "specgd-spectrum": ("specgd", _SPECTRUM),
    "muon-spectrum-perturbed": ("muon", _SPECTRUM | {"perturbation": 1e-16, "every": 10, "stages": True}),
    "specgd-tail": ("specgd", _WIDE | _ENDING | {"perturbation": 1e-16}),
    "gd-spectrum-tail": ("gd", _SPECTRUM | _ENDING),
    "gd-departure": ("gd", _WIDE | {"departure": True}),
    "gd-compressed": ("gd", _GAUSSIAN),
    "gd-ambient": ("gd", _NARROW | _AMBIENT),
    "specgd-ambient": ("specgd", _NARROW | _AMBIENT | {"every": 1, "stages": True}),
    "gd-ambient-tail": ("gd", _NARROW | _AMBIENT | _ENDING),
    "muon-ambient": ("muon", _NARROW | _AMBIENT | {"every": 130}),
    "shampoo-ambient": ("shampoo", _NARROW | _AMBIENT),
    "spectral-power-ambient": ("spectral-power", _NARROW | _AMBIENT),
    "adam-ambient": ("adam", _NARROW),
    "gd-sampled": ("gd", _SAMPLED | _AMBIENT),
    "gd-sufficient": ("gd", _SAMPLED | {"engine": "reduced", "d": 10_000}),
    "gd-folded": ("gd", _SAMPLED | {"d": 1e9}),
    "muon-folded-online": ("muon", _SAMPLED | {"d": 1e9, "m": 4, "batch": 1, "seed": range(64)}),
    "muon-teacher-block": ("muon", _SPREAD | {"objective": "centred"}),
    "gd-folded-bins": ("gd", _SPREAD | {"init": "gaussian", "m": 16, "batch": 500, "dtype": "float32"}),
    "gd-training-set": ("gd", _GAUSSIAN | {"samples": 5000}),
    "gd-rank": ("gd", _WIDE | {"rank": 100}),
    "specgd-strengths": ("specgd", _WIDE | {"rank": 100, "teacher_exponent": 1, "perturbation": 1e-16}),
    "gd-64-seeds": ("gd", _SAMPLED | _AMBIENT | {"lam": 10, "eta": 1e-3, "batch": 500, "seed": range(64)}),
    "gf": ("gf", _FLOW),
    "specgf": ("specgf", _FLOW),
    "gf-ambient": ("gf", _FLOW | _AMBIENT | {"d": 100, "times": 1}),
}
