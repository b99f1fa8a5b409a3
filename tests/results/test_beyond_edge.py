"""The variable `beyond_edge`, which keeps the warning about GD's edge with each cell."""

import shutil

import numpy as np
import pandas as pd
import xarray as xr

import manifold_dyn as md
from manifold_dyn._files.formats import consolidate

GRID = {"algorithm": ["gd", "specgd"], "d": 300, "lam": [0, 10], "eta": [0.02, 0.03, 0.09, 1.0], "steps": 200}
# The edge is 1/12 at λ = 0 and 1/44 at λ = 10. GD diverges by itself at the last rate, and at λ = 10 at the last two.
EXPECTED = np.array([[[0, 0, 1, 0], [0, 1, 0, 0]], np.zeros((2, 4))], bool)


def test_it_marks_the_finished_cells_of_gd_above_the_edge():
    np.testing.assert_array_equal(md.sweep(**GRID).beyond_edge, EXPECTED)
    np.testing.assert_array_equal(md.sweep(**GRID, every=50).beyond_edge, EXPECTED)
    assert md.simulate("gd", d=300, lam=10, eta=0.03, steps=200).beyond_edge.item() is True


def test_a_run_that_can_show_the_instability_is_not_marked():
    assert not md.sweep(**GRID, perturbation=1e-16).beyond_edge.any()
    both = md.sweep("gd", d=8, lam=10, eta=0.03, steps=5, engine=["reduced", "ambient"])
    assert both.beyond_edge.values.tolist() == [True, False]


def test_a_table_keeps_the_warning(tmp_path):
    md.sweep(**GRID, output=tmp_path / "grid.csv")
    table = pd.read_csv(tmp_path / "grid.csv")
    assert table.beyond_edge.tolist() == EXPECTED.ravel().tolist()
    assert (table.query("beyond_edge and lam == 10").alignment > 0.999).all()


def test_a_store_has_it_for_the_cells_that_are_done(tmp_path):
    path = tmp_path / "grid.zarr"
    half = md.sweep(**GRID, output=path, chunk_cells=3, shard=(0, 2))
    np.testing.assert_array_equal(half.beyond_edge, EXPECTED & (half.status != 3))
    assert md.load(path).equals(half)
    md.sweep(**GRID, output=path)
    np.testing.assert_array_equal(xr.open_zarr(path).beyond_edge, EXPECTED)


def test_a_result_without_it_is_resumed_reused_and_combined(tmp_path):
    path = tmp_path / "grid.zarr"
    md.sweep(**GRID, output=path, chunk_cells=3, shard=(0, 2))
    shutil.rmtree(path / "beyond_edge")
    consolidate(path)
    resumed = md.sweep(**GRID, output=path)
    assert resumed.equals(md.load(path)) and resumed.equals(md.sweep(**GRID).drop_vars("beyond_edge"))
    older = md.sweep(**GRID | {"lam": [10]}).drop_vars("beyond_edge")
    np.testing.assert_array_equal(md.sweep(**GRID, reuse=older).beyond_edge, EXPECTED)
    np.testing.assert_array_equal(md.combine([older, md.sweep(**GRID | {"lam": [0]})]).beyond_edge, EXPECTED)


def test_a_target_of_that_name_keeps_it(tmp_path):
    md.sweep(**GRID, targets={"beyond_edge": "a > 0"}, output=tmp_path / "grid.zarr")
    for grid in (stored := md.load(tmp_path / "grid.zarr")), md.combine([stored]):
        assert grid.beyond_edge.attrs["condition"] == "a > 0" and grid.beyond_edge.dtype == float
