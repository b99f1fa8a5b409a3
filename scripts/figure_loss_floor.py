"""Does a decay of the rate remove SpecGD's loss floor? On the full matrix, which alone has the real late loss."""

import numpy as np
from figure_tools import options

import manifold_dyn as md

given = options(__file__, __doc__)
d, lengths, seeds = (6, [200, 400], 2) if given.quick else (30, np.geomspace(300, 30_000, 7).round(), 3)
settings = {"d": d, "lam": 10, "eta": 0.0107, "steps": lengths, "perturbation": 1e-16}
settings |= {"schedule": ["constant", "linear", "cosine", "exponential", "wsd"][: 2 if given.quick else None]}
grid = md.sweep("specgd", **settings, seed=range(seeds), engine=["ambient", "reduced"], output=given.store("grid"))
titles = {"ambient": "full matrix", "reduced": "reduced, perturbed"}
losses = grid.loss.reset_coords(drop=True).to_dataset("engine").assign_attrs(grid.attrs)
figure = md.plot.curves(losses, list(titles), x="steps")
for axes, title in zip(figure.axes, titles.values(), strict=True):
    axes.set(title=title, ylabel="final loss", yscale="log", ylim=(grid.loss.min() / 3, grid.loss.max() * 3))
given.save(figure)
print(grid.loss.median("seed").to_series().unstack("steps").to_string(float_format="%.1e"))
