"""Does Muon keep SpecGD's advantage as d grows? Steps to align, at each optimizer's best rate."""

import numpy as np
import xarray as xr
from figure_tools import options, steps_to_align

import manifold_dyn as md

given = options(__file__, __doc__)
count, rates, steps = (3, 8, 300) if given.quick else (9, 64, 4000)
dimensions = np.geomspace(1e2, 1e6, count).round()
etas = np.geomspace(1e-4, 0.1, rates)


def fewest_steps(d: float, lam: float) -> xr.DataArray:
    history = md.sweep(["gd", "specgd", "muon"], d=d, lam=lam, eta=etas, steps=steps, every=1)
    # Alignment ignores scale, so a run must also end near the optimum.
    return steps_to_align(history).where(history.loss.isel(step=-1, drop=True) < 0.1).min("eta")


spikes = {"λ = 10": lambda d: 10, "λ = √d": np.sqrt}
axis = xr.Variable("d", dimensions)
result = xr.Dataset(
    {name: xr.concat([fewest_steps(d, lam(d)) for d in dimensions], axis) for name, lam in spikes.items()}
)
figure = md.plot.curves(result, list(spikes))
for axes, title in zip(figure.axes, spikes, strict=True):
    axes.set(title=title, ylabel="steps to alignment 0.9", yscale="log", ylim=(2, steps))
figure.suptitle(f"The best of {rates} rates that end with a loss below 0.1 after {steps} steps")
given.save(figure)
print(result.to_dataframe().unstack("algorithm"))
