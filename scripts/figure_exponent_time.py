"""How does the time to align scale with the power-law exponent?"""

import numpy as np
import xarray as xr
from figure_tools import options, steps_to_align

import manifold_dyn as md

given = options(__file__, __doc__)
d, count, rates, steps = (12, 3, 3, 2000) if given.quick else (300, 9, 13, 20_000)
history = md.sweep(
    ["gd", "specgd", "muon"],
    covariance="power-law",
    d=d,
    exponent=np.linspace(0, 2, count),
    eta=np.geomspace(1e-5, 0.1, rates),
    steps=steps,
    every=2,
)
aligned = steps_to_align(history).where(history.loss.isel(step=-1, drop=True) < 0.1)
panels = {
    "η = 0.001": aligned.sel(eta=1e-3, method="nearest", drop=True),
    f"the best of {rates} rates": aligned.min("eta"),
}
figure = md.plot.curves(xr.Dataset(panels), list(panels))
for axes, title in zip(figure.axes, panels, strict=True):
    axes.set(title=title, ylabel="steps to alignment 0.9", yscale="log", ylim=(2, steps))
figure.suptitle(f"d = {d}, population gradient; runs that end with a loss below 0.1 after {steps} steps")
given.save(figure)
print(xr.Dataset(panels).to_dataframe().unstack("algorithm"))
