"""From what overlap v·w* does the spike start to help GD?"""

import numpy as np
import xarray as xr
from figure_tools import options, steps_to_align

import manifold_dyn as md

given = options(__file__, __doc__)
count, eta, steps = (5, 2e-4, 4000) if given.quick else (51, 2e-5, 50_000)
setting = {"d": 300, "eta": eta, "steps": steps, "every": 10}
history = md.sweep("gd", **setting, lam=[3, 10, 30], overlap=np.linspace(0, 1, count))
isotropic = md.sweep("gd", **setting, lam=0)
ratios = {
    f"to alignment {level}": steps_to_align(history, level) / steps_to_align(isotropic, level) for level in (0.9, 0.99)
}
figure = md.plot.curves(xr.Dataset(ratios), list(ratios))
for axes, title in zip(figure.axes, ratios, strict=True):
    axes.set(title=title, ylabel="steps, relative to no spike", yscale="log")
    axes.axhline(1, color="0.4", linewidth=0.8)
figure.suptitle(f"GD, d = 300, η = {eta:g}")
given.save(figure)
for title, ratio in ratios.items():
    last_slower = ratio.overlap.where(~(ratio < 1)).max("overlap")
    print(
        title,
        "helps above overlap",
        last_slower.to_pandas().to_dict(),
        "; worst",
        ratio.max("overlap").values,
    )
