"""Plot the late loss under a power law at d = 10⁹ against its predicted exponent, with each optimizer at its best rate.

docs/any-teacher.md shows the picture.
"""

import numpy as np
import xarray as xr
from figure_tools import parse_options
from matplotlib.figure import Figure

import manifold_dyn as md

options = parse_options(__file__, __doc__)
bins, steps, rates = (12, 2000, 3) if options.quick else (128, 100_000, 12)
exponents, decays = ([1.5, 2], [0]) if options.quick else ([1.25, 1.5, 2, 3], [0, 0.25, 0.5])
# What is left of a random start acts as a teacher of decay 0, and would hide a faster law. So the start is tiny.
problem = {"d": 1e9, "m": 1, "init": "gaussian", "rho0": 1e-10, "covariance": "power-law", "bins": bins}
ETAS = {"gd": np.geomspace(7e-11, 1e-9, 2 * rates), "specgd": np.geomspace(4e-9, 2e-5, rates)}
ETAS["muon"] = ETAS["specgd"]
TITLES = {"gd": "GD", "specgd": "SpecGD", "muon": "Muon"}

figure = Figure(figsize=(9, 3.8), layout="constrained")
left, right = figure.subplots(1, 2)
for (algorithm, title), marker in zip(TITLES.items(), "ox+", strict=True):
    grid = md.sweep(
        algorithm,
        **problem,
        exponent=exponents,
        teacher_decay=decays,
        eta=ETAS[algorithm],
        steps=steps,
        every=steps // 1000 + 1,
        output=options.store(algorithm),
    )
    # Each number of steps has its own best rate. The worse of an odd and an even step counts, so no oscillation wins.
    loss = grid.loss.rolling(step=2).max().isel(step=slice(2, -1)).min("eta")
    early, late = loss.sel(step=steps / 10, method="nearest"), loss.isel(step=-1)
    measured = np.log(early / late) / np.log(late.step.item() / early.step.item())
    law = xr.broadcast((loss.exponent + 2 * loss.teacher_decay - 1) / loss.exponent, measured)[0]
    shown = loss.sel(exponent=1.5, teacher_decay=0)
    left.loglog(shown.step, shown, label=title)
    right.plot(law.values.ravel(), measured.values.ravel(), marker, fillstyle="none", label=title)
    table = xr.Dataset({"law": law, "measured": measured, "loss": late.drop_vars("step")}).to_dataframe()
    print(title, table.to_string(float_format="{:.3g}".format), sep="\n")

ends = np.array([steps / 100, steps])
left.loglog(ends, 1.5 * shown[-1].item() * (ends / steps) ** (-1 / 3), "k--", linewidth=1, label="slope −1/3")
left.set(title="d = 10⁹, α = 1.5, β = 0", xlabel="step k", ylabel="population loss at the best rate for k steps")
right.axline((0.5, 0.5), slope=1, color="black", linestyle="--", linewidth=1)
right.set(title="every α and β", xlabel="the law, (α + 2β − 1)/α", ylabel="measured over the last decade of steps")
left.legend()
right.legend()
options.save(figure)
