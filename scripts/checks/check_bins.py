"""Print the relative error of the loss under `bins`, against the same run without them.

docs/any-teacher.md has the table. Each error is the median and the greatest over three starts.
"""

from typing import Any

import numpy as np

import manifold_dyn as md

BINS = [16, 32, 64, 128]
# The mean over the last steps counts, since the spectral optimizers oscillate.
COMMON = {"covariance": "power-law", "exponent": 1.5, "steps": 2000, "tail": 200, "progress": False}
GAUSSIAN = {"init": "gaussian", "seed": range(3), "teacher_decay": 0}
CASES: dict[str, dict[str, Any]] = {
    "spread teacher, Gaussian start, d = 100,000, m = 1": GAUSSIAN | {"d": 1e5, "m": 1},
    "spread teacher, Gaussian start, d = 10,000, m = 4": GAUSSIAN | {"d": 1e4, "m": 4},
    "the first at d = 1e9, against 4,096 bins": GAUSSIAN | {"d": 1e9, "m": 1, "bins": 4096},
    "spread teacher, Stiefel start, d = 200": {"d": 200, "teacher_decay": 0, "rho0": [0.005, 0.01, 0.02]},
    "eigenvector 100, Stiefel start, d = 100,000": {"d": 1e5, "teacher": 99, "rho0": [0.005, 0.01, 0.02]},
}
ETAS = {"gd": "0.05/d", "specgd": "0.01/sqrt(d)", "muon": "0.01/sqrt(d)"}

print("median (greatest) error in percent, at bins =", BINS)
for name, case in CASES.items():
    print(name, flush=True)
    for algorithm, eta in ETAS.items():
        settings: dict[str, Any] = COMMON | case | {"eta": eta}
        exact = md.sweep(algorithm, **settings).loss_mean
        binned = md.sweep(algorithm, **settings | {"bins": BINS}).loss_mean
        errors = 100 * abs(binned / exact - 1).transpose("bins", ...)
        cells = [f"{np.median(row):.2g} ({row.max():.2g})" for row in errors.values]
        print(f"  {algorithm:8} loss {exact.median():.2g}:", *cells, flush=True)
