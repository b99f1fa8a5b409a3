"""Too large a rate: GD against SpecGD on minibatches."""

from figure_tools import options

import manifold_dyn as md

given = options(__file__, __doc__)
d, m, batch, steps = (12, 4, 64, 100) if given.quick else (300, 100, 5000, 300)
paper = {"d": d, "m": m, "batch": batch, "init": "gaussian", "dtype": "float32", "engine": "ambient"}
runs = md.sweep(["gd", "specgd"], **paper, lam=100, eta=1e-2, steps=steps, every=1)
given.save(md.plot.trajectory(runs, log_time=True))
print("steps survived", (~runs.diverged).sum("step").values - 1, "largest b", runs.b.max("step").values)
print("final alignment", runs.alignment[:, -1].values)
