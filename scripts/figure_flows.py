"""Exact SpecGF with its events, over SpecGD at t = ηk."""

import numpy as np
from figure_tools import options

import manifold_dyn as md

given = options(__file__, __doc__)
setting = {"d": 300, "lam": 10}
flow = md.simulate("specgf", **setting, times=np.linspace(0, 1.1, 2201))
given.save(md.plot.trajectory(flow, over=md.simulate("specgd", **setting, eta=1e-3, steps=1100)))
print(flow[["event_time", "event_coordinate", "event_regime"]].to_pandas())
