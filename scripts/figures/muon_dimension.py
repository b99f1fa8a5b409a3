"""Plot the steps that GD, SpecGD and Muon need against d, each at its best rate, and which part of Muon saves them.

docs/findings.md shows the picture.
"""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from figure_tools import CRITERIA, parse_options
from matplotlib.figure import Figure

import manifold_dyn as md

SLOPE = 3.4445  # of one Newton–Schulz round of Muon, at 0
MOMENTUM = 0.95  # Muon's default
SPIKES = {0: "λ = 10", 0.5: "λ = √d"}  # by the power of d
LARGE_D = 1e6  # at which the numbers of rounds are compared


def exact(sigma: jax.Array, norm: jax.Array) -> jax.Array:
    """Orthogonalise exactly, by setting each singular value to 1."""
    return jnp.sign(sigma)


def slope_only(sigma: jax.Array, norm: jax.Array, rounds: float = 5) -> jax.Array:
    """Magnify each normalised singular value as the rounds magnify a small one, up to at most 1."""
    return jnp.minimum(1, SLOPE**rounds * sigma / norm)


def best_of(grid: xr.Dataset, target: str = "learned", neighbours: int = 2) -> xr.Dataset:
    """Return the best rate, and the steps in which it reaches the target."""
    return md.best(grid, target, over="eta", neighbours=neighbours).reset_coords(drop=True)


def with_low_loss(grid: xr.Dataset) -> xr.Dataset:
    """Count a run as having learned only if it ends with a loss below 0.1."""
    return grid.assign(learned=grid.learned.where(grid.loss < 0.1))


def show(title: str, values: xr.DataArray, columns: str) -> None:
    """Print a table with the values of one axis as its columns."""
    print(f"\n{title}", values.to_series().unstack(columns).to_string(float_format="%.4g"), sep="\n")


options = parse_options(__file__, __doc__)
count, rates, steps = (3, 40, 300) if options.quick else (9, 1159, 20_000)  # in full, the rates are 1% apart
sizes, rounds = ([1e2, LARGE_D], [0, 3]) if options.quick else (10.0 ** np.arange(2, 8), [*range(9), 10])
shared = {
    "lam": "max(10, d^power)",
    "axes": {"power": list(SPIKES)},
    "eta": np.geomspace(1e-5, 1, rates),
    "steps": steps,
    "perturbation": 1e-16,
    "targets": CRITERIA,
}
optimizers = md.sweep(["gd", "specgd", "muon"], d=np.geomspace(1e2, LARGE_D, count).round(), **shared)
shared["momentum"] = [0, MOMENTUM]
controls = {
    "Muon": md.sweep("muon", d=sizes, ns_steps=rounds, **shared),
    "exact": md.sweep(md.algorithms.spectral(exact, momentum=MOMENTUM, nesterov=True), d=sizes, **shared),
}
if not options.quick:  # it is printed but not drawn
    rule = md.algorithms.spectral(slope_only, momentum=MOMENTUM, nesterov=True)
    controls["slope only"] = md.sweep(rule, d=[LARGE_D], rounds=rounds, **shared).rename(rounds="ns_steps")
best = {name: best_of(optimizers, name) for name in CRITERIA}
best_control = {name: best_of(grid) for name, grid in controls.items()}
by_rounds, when_exact = best_control["Muon"].learned, best_control["exact"].learned
# The signal must travel √0.5, in steps of about the highest rate that the bulk allows. docs/findings.md derives it.
estimate = np.sqrt(0.5) * (SLOPE**by_rounds.ns_steps).broadcast_like(by_rounds.d).clip(max=np.sqrt(by_rounds.d))

figure = Figure(figsize=(12, 6.4), layout="constrained")
upper, lower = figure.subplots(2, 4)
panels = {f"{SPIKES[power]}, {name}": best[name][name].sel(power=power) for power in SPIKES for name in CRITERIA}
md.plot.curves(xr.Dataset({title: x.drop_vars("power") for title, x in panels.items()}), list(panels), ax=upper)
for axes, title in zip(upper, panels, strict=True):
    axes.set(title=title, ylabel="steps")
for (power, spike), (over_d, over_rounds) in zip(SPIKES.items(), lower.reshape(2, 2), strict=True):
    usual = {"power": power, "momentum": MOMENTUM}
    for number in np.intersect1d(rounds, [0, 3, 5, 10]):
        over_d.plot(sizes, by_rounds.sel(usual).sel(ns_steps=number), ".-", label=f"{number} rounds")
    over_d.plot(sizes, when_exact.sel(usual), "k--", label="exact")
    over_d.set(title=f"{spike}, Muon by its rounds", xlabel="dimension d", ylabel="steps to learn", xscale="log")
    for momentum, colour in ((MOMENTUM, "C4"), (0, "C5")):
        cell = {"power": power, "momentum": momentum, "d": LARGE_D}
        over_rounds.plot(rounds, by_rounds.sel(cell), ".-", color=colour, label=f"momentum {momentum}")
        over_rounds.axhline(when_exact.sel(cell).item(), color=colour, linestyle="--", label=f"exact, {momentum}")
    over_rounds.plot(rounds, estimate.sel(d=LARGE_D), "k:", label="estimate")
    over_rounds.set(title=f"{spike}, Muon at d = 10⁶", xlabel="Newton–Schulz rounds", ylabel="steps to learn")
for axes in lower[::2]:
    axes.legend(frameon=False, loc="upper left", ncols=2, fontsize=8)
lower[1].legend(frameon=False, loc="lower right", fontsize=8)  # the last panel has the same lines, and no room
for axes in (*upper, *lower):
    axes.set(yscale="log", ylim=(1, steps))
    axes.spines[["top", "right"]].set_visible(False)
figure.suptitle(f"The best of {rates:,} rates, by the median over five; perturbed runs of {steps:,} steps")
options.save(figure)

for name, found in best.items():
    show(f"Steps until {name}", found[name], "d")
show("Steps until learned, with a low final loss", best_of(with_low_loss(optimizers)).learned, "d")
show("The final loss of the fastest runs", optimizers.loss.where(optimizers.eta == best["learned"].eta).max("eta"), "d")
aligned = best["aligned"].sel(algorithm="muon", power=0.5, d=LARGE_D)
early = md.simulate(
    "muon", d=LARGE_D, lam="sqrt(d)", eta=aligned.eta.item(), steps=int(aligned.aligned), perturbation=1e-16
)
print(f"\nWhen Muon has aligned at d = 10⁶ and λ = √d, a is {early.a[-1].item():.1g}")
for name, grid in controls.items():
    found = best_control[name]
    columns = "ns_steps" if "ns_steps" in found.dims else "d"
    show(f"{name}: steps until learned ({int(found.at_edge.sum())} at an end of the rates)", found.learned, columns)
    show(f"{name}: the best rate at d = 10⁶", found.eta.sel(d=[LARGE_D]), columns)
    large = grid.sel(d=[LARGE_D])
    show(f"{name}: steps by the median over 21 rates", best_of(large, neighbours=10).learned, columns)
    show(f"{name}: steps with a low final loss", best_of(with_low_loss(large)).learned, columns)
show("The estimate of the steps", estimate, "ns_steps")
print(f"\nFive rounds magnify by {SLOPE**5:.0f}, which is √d at d = {SLOPE**10:.2g}")
