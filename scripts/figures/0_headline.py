"""Draw the README's heatmap: the final alignment and loss of GD and SpecGD over λ and η."""

import numpy as np
from figure_tools import parse_options

import manifold_dyn as md

options = parse_options(__file__, __doc__)
cells = 16 if options.quick else 256
d, rho0 = 300, 0.01
axes = {"lam": np.geomspace(1, 300, cells), "eta": np.geomspace(1e-4, 0.1, cells)}
grid = md.sweep(["gd", "specgd"], d=d, rho0=rho0, **axes, steps=1000, perturbation=1e-16)
options.save(md.plot.heatmap(grid, ["alignment", "loss"]))

aligned = grid.alignment > 0.9
shares = (aligned & (grid.loss > 1)).sum(list(axes)) / aligned.sum(list(axes))
print("Share of the aligned cells that have a loss above 1:", shares.to_series().round(3).to_dict())

# While a = b = c, all three grow if (d + λ + 2)·a is below 1, and all three shrink if it is above 3.
specgd = grid.sel(algorithm="specgd")
dark = (specgd.alignment < 0.1) & (specgd.eta > 0.01)
levels = [(d + grid.lam + 2) * (np.sqrt(rho0 / (d + grid.lam)) + step * grid.eta) ** 2 for step in range(3)]
for name, step in (("stripe", 2), ("top band", 1)):
    jumps = (levels[step - 1] < 1) & (levels[step] > 3)
    print(f"{name}: step {step} jumps over both in {int(jumps.sum())} cells, and {int((jumps & dark).sum())} are dark")
print(f"SpecGD has {int(dark.sum())} dark cells above η = 0.01")
