"""GD's edge in pictures and summaries, and both engines over a grid."""

import json
from pathlib import Path

import jax
import numpy as np
import numpy_training
import pytest
import xarray as xr
from helpers import read_spectrum
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.collections import QuadMesh
from matplotlib.patches import PathPatch
from oracles import log_uniform

import manifold_dyn as md
from manifold_dyn._analysis.agreement import describe_cells
from manifold_dyn._analysis.edge import gd_edge
from manifold_dyn._cli.pictures import draw
from manifold_dyn._cli.summaries import describe_sweep

D = 8
ETAS = np.geomspace(2e-3, 0.1, 8)
GRID = {"d": 12, "lam": np.geomspace(3, 100, 5), "eta": ETAS, "steps": 250}


@jax.jit
def hessian(q, optimum, mass_term=1):
    """Return the Hessian of the loss, written out plainly, at a W with WWᵀ = M*."""

    def loss(w):
        product = q @ (w @ w.T - optimum @ optimum.T)
        return 2 * (product @ product).trace() + mass_term * product.trace() ** 2

    return jax.hessian(loss)(optimum).reshape(optimum.size, optimum.size)


def by_autodiff(q, rows, exponent=0, normalise=True):
    """Return 2 over the largest curvature for a teacher along these axes, the strongest first. W has spare columns."""
    strengths = np.zeros(len(q))
    strengths[rows] = np.arange(1.0, len(rows) + 1) ** -exponent
    strengths /= np.diag(q) @ strengths if normalise else 1
    return 2 / np.linalg.eigvalsh(hessian(q, np.diag(np.sqrt(strengths)))).max()


def edge_of(**settings):
    return gd_edge(md.sweep("gd", **settings, eta=1e-9, steps=0).attrs)


def edge_line(axes):
    return next(line for line in axes.lines if "edge" in line.get_label())


def covered(axes, grid, x="lam", hatched=True):
    patches = [p for p in axes.get_children() if isinstance(p, PathPatch) and bool(p.get_hatch()) == hatched]
    points = np.stack(np.meshgrid(grid[x], grid.eta, indexing="ij"), -1)
    inside = [patch.get_path().contains_points(points.reshape(-1, 2)) for patch in patches]
    return np.any([np.zeros(points.size // 2), *inside], axis=0).reshape(points.shape[:2])


@pytest.mark.parametrize("overlap", [0, 0.01, 0.3, -0.8, 1])
@pytest.mark.parametrize("lam", [0, 0.5, 1.9, 2.1, 100])
def test_the_edge_under_a_spike_is_that_of_the_hessian(lam, overlap, x64):
    v = np.r_[overlap, (1 - overlap**2) ** 0.5, np.zeros(D - 2)]
    expected = by_autodiff(np.eye(D) + lam * np.outer(v, v), [0], normalise=False)
    assert gd_edge({"lam": lam, "overlap": overlap}) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("objective", ["plain", "centred"])
def test_the_edge_of_each_objective_and_of_a_spread_teacher(objective, x64):
    def expected(q, columns):
        optimum = np.c_[columns, np.zeros((D, D - columns.size // D))]
        return 2 / np.linalg.eigvalsh(hessian(q, optimum, int(objective == "plain"))).max()

    def check(q, teacher, **settings):
        teacher = teacher / np.sum(q * teacher.T**2) ** 0.5
        assert edge_of(**settings, objective=objective) == pytest.approx(expected(np.diag(q), teacher), rel=1e-11)

    index, axes = np.arange(1.0, D + 1), np.eye(D)
    q = D * index**-0.2 / (index**-0.2).sum()
    power_law = {"d": D, "covariance": "power-law", "exponent": 0.2}
    check(q, axes[-1], **power_law)
    check(q, index**-0.5, **power_law, teacher_decay=0.5)
    check(q, axes[:, [-1, -2]], **power_law, rank=2)
    q = np.array([9, 2, 2, 1.5, 1, 1, 1, 0])
    for vector in (np.r_[0, 1, -1, 2, 0, 0, 1, 1.0], np.r_[1e-3, 0, 0, 1, 0, 0, 0, 0]):
        check(q, vector, spectrum=q, teacher_vector=vector)
    v = np.r_[0.6, 0.8, np.zeros(D - 2)]
    tilted = edge_of(d=D, lam=0.5, overlap=0.6, objective=objective)
    assert tilted == pytest.approx(expected(axes + 0.5 * np.outer(v, v), axes[0]), rel=1e-11)


def test_along_an_axis_of_objectives_each_has_its_own_edge():
    grid = md.sweep("gd", d=D, lam=[0, 0.5], eta=[0.08, 0.1, 0.13], steps=1, objective=["plain", "centred"])
    assert grid.beyond_edge.sel(lam=0).values.tolist() == [[False, True, True], [False, False, True]]
    plain, centred = md.plot.heatmap(grid).axes[:2]
    assert (edge_line(plain).get_ydata()[0], edge_line(centred).get_ydata()[0]) == pytest.approx((1 / 12, 1 / 8))
    assert len(centred.lines) == 1  # the paper's theorem is for the plain loss


def test_the_edge_follows_a_teachers_decay_and_is_not_drawn_for_a_training_set():
    power_law = {"d": D, "covariance": "power-law", "exponent": 1}
    grid = md.sweep("gd", **power_law, teacher_decay=[-2, -1, 0], eta=ETAS, steps=0)
    decay, eta = edge_line(md.plot.heatmap(grid, x="teacher_decay").axes[0]).get_xydata()[0]
    assert eta == pytest.approx(edge_of(**power_law, teacher_decay=decay))
    assert not md.plot.heatmap(md.sweep("gd", d=D, lam=[1, 2], eta=ETAS, steps=0, samples=5)).axes[0].lines


def test_a_spread_teacher_hides_the_edge_only_if_it_leaves_out_the_top_eigenvector():
    settings = {"spectrum": {"eigenvalues": [20, 2, 1], "counts": [1, 3, 9]}, "eta": [0.01, 0.02], "steps": 1000}
    hidden = md.sweep("gd", **settings, teacher_vector=[0, 1, 1], perturbation=[0, 1e-16])
    assert hidden.beyond_edge.values.tolist() == [[False, False], [True, False]]
    assert (hidden.loss < 1e-2).values.tolist() == [[True, True], [True, False]]
    assert md.sweep("gd", **settings | {"steps": 300}, teacher_vector=[1e-200, 1, 1]).beyond_edge[1]
    shown = md.sweep("gd", **settings, teacher_vector=[0.01, 1, 1])
    assert not shown.beyond_edge.any() and (shown.loss < 1e-2).values.tolist() == [True, False]


@pytest.mark.parametrize(("rank", "exponent"), [(2, 0), (6, 0), (3, 0.5), (6, 3)])
@pytest.mark.parametrize("lam", [0, 2.5, 100])
def test_the_edge_of_several_directions_under_a_spike(lam, rank, exponent, x64):
    expected = by_autodiff(np.diag(np.r_[np.ones(D - 1), 1 + lam]), range(rank), exponent)
    settings = {"lam": lam, "rank": rank, "teacher_exponent": exponent}
    assert gd_edge(settings) == pytest.approx(expected, rel=1e-12)
    assert np.isnan(gd_edge(settings | {"m": rank - 1}))


@pytest.mark.parametrize("exponent", [0, 0.3, 1.5, 4])
@pytest.mark.parametrize(("teacher", "rank"), [(-1, 1), (0, 1), (1, 1), (-1, 3), (2, 3), (5, 6)])
def test_the_edge_under_a_power_law(teacher, rank, exponent, x64):
    values = np.sort(numpy_training.power_law(D, exponent))[::-1]
    expected = by_autodiff(np.diag(values), [teacher % D - j for j in range(rank)], 1)
    settings = {"d": D, "exponent": exponent, "teacher": teacher, "rank": rank, "teacher_exponent": 1}
    assert gd_edge(settings) == pytest.approx(expected, rel=1e-12)


def test_the_edge_of_a_long_power_law_and_of_a_stored_result(x64):
    values = np.sort(numpy_training.power_law(300, 0.1))[::-1][[*range(D - 1), -1]]
    expected = by_autodiff(np.diag(values), [D - 1])
    assert edge_of(d=300, covariance="power-law", exponent=0.1) == pytest.approx(expected, rel=1e-6)
    assert edge_of(spectrum=values) == pytest.approx(expected, rel=1e-12)


@settings(max_examples=150)
@given(
    values=st.lists(log_uniform(0.01, 100) | st.just(1.0), min_size=D, max_size=D),
    rank=st.integers(1, D - 2),
    above=st.integers(0, 2),
    exponent=st.sampled_from([0, 0.5, 2, 5]),
)
def test_the_edge_under_any_spectrum(values, rank, above, exponent):
    values, teacher = np.sort(values)[::-1], rank - 1 + above
    spectrum = json.dumps({"spectrum": read_spectrum(values)})
    found = gd_edge({"settings": spectrum, "teacher": teacher, "rank": rank, "teacher_exponent": exponent})
    with jax.enable_x64(True):
        expected = by_autodiff(np.diag(values), [teacher - j for j in range(rank)], exponent)
    assert found == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("teaching", [{"lam": 0}, {"lam": 1}, {"lam": 1, "rank": 4}])
def test_under_a_weak_spike_gd_rests_just_below_the_edge_and_not_above(teaching):
    edge = float(edge_of(d=30, **teaching))
    below, above = (md.simulate("gd", d=30, **teaching, eta=share * edge, steps=20_000) for share in (0.99, 1.01))
    assert below.loss[-1] < 1e-6 and "caution" not in below.attrs
    assert above.loss[-1] > 1e-3 and "caution" in above.attrs


def test_a_heatmap_draws_the_edge_and_hatches_only_the_unperturbed_reduced_cells_beyond_it():
    grid = md.sweep(["gd", "specgd"], **GRID | {"lam": np.geomspace(0.3, 100, 7)}, perturbation=[0, 1e-16])
    plain, specgd, perturbed, _, _ = md.plot.heatmap(grid).axes
    for axes in (plain, perturbed):
        lam, eta = edge_line(axes).get_data()
        np.testing.assert_allclose(eta, np.minimum(1 / 12, 1 / (4 * (1 + lam))))
    gd = grid.sel(algorithm="gd", perturbation=0)
    expected = ~gd.diverged & (gd.eta > np.minimum(1 / 12, 1 / (4 * (1 + gd.lam))))
    assert expected.sum() > 3
    np.testing.assert_array_equal(covered(plain, grid), expected)
    assert not covered(perturbed, grid).any() and not covered(specgd, grid).any()


def test_the_edge_of_a_power_law_and_of_an_overlap_are_drawn():
    grid = md.sweep("gd", d=12, covariance="power-law", exponent=[0.5, 1, 1.5], eta=ETAS, steps=250)
    axes = md.plot.heatmap(grid).axes[0]
    edges = np.array([1 / (4 * numpy_training.power_law(12, exponent).max()) for exponent in grid.exponent.values])
    np.testing.assert_allclose(np.interp(grid.exponent, *edge_line(axes).get_data()), edges, rtol=1e-4)
    np.testing.assert_array_equal(covered(axes, grid, "exponent"), (edges[:, None] < ETAS) & ~grid.diverged)

    tilted = md.sweep("gd", **GRID | {"lam": 10, "steps": 2000}, overlap=[-0.5, 0.1, 0.7])
    eta, overlap = edge_line(md.plot.heatmap(tilted, x="eta", y="overlap").axes[0]).get_data()
    below = np.interp(tilted.overlap, overlap, eta) > ETAS[:, None]
    np.testing.assert_array_equal(tilted.loss < 1e-3, below)
    assert "caution" not in tilted.attrs


def test_summaries_say_so_in_one_sentence_with_the_remedy(cli):
    line = "gd specgd --d 300,400 --lam 10,100 --eta 1e-3,0.01,0.03 --steps 300"
    (sentence,) = (text for text in cli(f"sweep {line}")[1].splitlines() if "edge" in text)
    assert "min(1/12, 1/(4(1+λ))) in 6 of the cells" in sentence and "--perturbation 1e-16" in sentence
    assert "edge" not in cli(f"sweep {line} --perturbation 1e-16")[1]
    run = "run gd --d 300 --lam 10 --steps 300 --departure --eta"
    assert "perturbation=1e-16" in cli(run, "0.03")[1] and "edge" not in cli(run, "0.02")[1]
    assert "between signal and spike" in cli(run, "0.03")[1]
    assert "without weight decay" in cli(run, "0.03", "--weight-decay", "0.1")[1]
    assert "caution" not in md.sweep({"gd": md.algorithms.SpecGD()}, d=300, lam=10, eta=0.03, steps=300).attrs


def test_engine_is_an_axis(tmp_path):
    grid = md.sweep("gd", **GRID, engine=["reduced", "ambient"], output=tmp_path / "s.zarr", chunk_cells=30)
    assert grid.a.dims == ("engine", "lam", "eta") and grid.reduction.values.tolist() == ["three-coordinates", "none"]
    for engine in ("reduced", "ambient"):
        xr.testing.assert_equal(grid.sel(engine=engine).reset_coords(drop=True), md.sweep("gd", **GRID, engine=engine))
    xr.testing.assert_equal(md.sweep(**md.settings_of(grid)), md.load(tmp_path / "s.zarr"))
    for wrong in (["reduced", "reduced"], [], ["reduced", "full"]):
        with pytest.raises(ValueError, match="engine"):
            md.sweep("gd", **GRID, engine=wrong)


def test_a_cross_check_over_a_grid_counts_the_cells_that_differ():
    check = md.crosscheck(["gd", "specgd"], **GRID)
    reduced, full = (md.sweep(["gd", "specgd"], **GRID, engine=engine) for engine in ("reduced", "ambient"))
    expected = [
        reduced.diverged != full.diverged,
        abs(reduced.alignment - full.alignment) > 0.01,
        (reduced.loss > 2 * full.loss) | (full.loss > 2 * reduced.loss),
    ]
    for name, flags in zip(("fate", "alignment", "loss"), expected, strict=True):
        np.testing.assert_array_equal(check[f"{name}_differs"], flags)
    statuses, losses = int(expected[0][0].sum()), int(expected[2][1].sum())
    assert statuses and losses and not check.agrees
    assert f"gd: of 40 cells computed on both, the engines part in fate in {statuses}," in check.summary
    assert f"in loss (by over 2×) in {losses}." in check.summary.splitlines()[1]
    xr.testing.assert_equal(md.crosscheck(**md.settings_of(check)), check)

    panels = md.plot.crosscheck(check).axes[:6]
    assert [axes.get_title() for axes in panels[:3]] == ["GD, reduced", "GD, full matrix", "difference"]
    drawn = [next(c for c in axes.collections if isinstance(c, QuadMesh)) for axes in panels[3:]]
    for mesh, values in zip(
        drawn, (reduced.alignment, full.alignment, reduced.alignment - full.alignment), strict=True
    ):
        np.testing.assert_array_equal(mesh.get_array(), values[1].T)
    assert drawn[2].norm.vmin == -drawn[2].norm.vmax
    np.testing.assert_array_equal(covered(panels[2], check, hatched=False), expected[0][0])


def test_the_command_checks_a_grid(cli):
    line = "gd --d 12 --lam log:3:100:5 --eta log:2e-3:0.1:8 --steps 250"
    status, out, _ = cli(f"crosscheck {line} -o c.csv --plot c.png")
    assert status == 1 and "gd: of 40 cells" in out and Path("c.png").exists()
    assert cli("plot c.csv --variable loss --select lam=10 -o line.png")[0] == 0
    Path("again.toml").write_text(cli("config c.csv")[1])
    assert cli("crosscheck again.toml")[:2] == (1, out.partition("wrote")[0])
    assert out.splitlines()[0] in cli(f"sweep {line} --engine reduced,ambient")[1]
    assert cli("crosscheck gd --d 12 --lam 3,4 --eta 1e-3 --steps 250")[0] == 0


def test_a_partial_store_claims_nothing_of_cells_that_lack_an_engine(tmp_path, cli):
    both = {"engine": ["reduced", "ambient"], "departure": True}
    half = md.sweep("gd", **GRID, **both, output="s.zarr", chunk_cells=40, shard=(0, 2))
    assert half.diverged.any() and (half.status.sel(engine="ambient") == 3).all()
    assert not covered(md.plot.crosscheck(half).axes[2], half, hatched=False).any()
    assert "of 0 cells computed on both" in describe_cells(half)
    assert md.plot.heatmap(half, "departure_pair").axes[1].collections[0].get_array().mask.all()

    whole = md.sweep("gd", **GRID, **both, output="s.zarr")
    count = int((whole.departure_pair.sel(engine="reduced") == 1).sum())
    assert count and f": {count} between signal and spike" in describe_sweep(whole)[0]
    assert draw(whole).axes[2].get_title() == "difference"
    with pytest.raises(ValueError, match="not one that each engine computes"):
        md.plot.crosscheck(whole, "departure")


def test_a_grid_of_specgf_is_refused():
    with pytest.raises(ValueError, match="only to first order"):
        md.crosscheck("specgf", d=6, lam=[2, 4], times=1)


@pytest.mark.parametrize("tied", [{"rank": "k"}, {"overlap": "k/10"}])
def test_no_edge_is_drawn_across_a_formula_that_moves_it(tied):
    grid = md.sweep("gd", d=30, lam=10, eta=[1e-3, 0.3], steps=2, axes={"k": [1, 2, 4]}, **tied)
    assert not md.plot.heatmap(grid).axes[0].lines
    assert md.plot.heatmap(md.sweep(**md.settings_of(grid.isel(k=2)) | {"lam": [1, 10]})).axes[0].lines
