"""The README's heatmap: final alignment of GD beside SpecGD over λ and η."""

import numpy as np
from figure_tools import options

import manifold_dyn as md

given = options(__file__, __doc__)
cells = 16 if given.quick else 256
grid = md.sweep(
    ["gd", "specgd"], d=300, lam=np.geomspace(1, 300, cells), eta=np.geomspace(1e-4, 0.1, cells), steps=1000
)
given.save(md.plot.heatmap(grid))
