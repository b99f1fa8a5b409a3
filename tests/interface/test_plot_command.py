"""The `plot` command: what --select keeps, the trajectory of one cell, and the flags for titles and variables."""

import numpy as np
import pytest
from artists import bands, mesh
from helpers import HeavyBall

import manifold_dyn as md

CELL = "--select algorithm=gd --select lam=9 --select eta=0.001"


@pytest.fixture
def grid(cli):
    axes = {"lam": [1, 3, 10, 30], "eta": np.geomspace(1e-5, 0.1, 5)}
    return md.sweep(["gd", "specgd"], d=300, **axes, steps=300, output="g.nc")


@pytest.mark.parametrize(
    ("text", "kept"),
    [("1e-4:0.01", [1, 2, 3]), ("0.002:", [3, 4]), (":1e-4", [0, 1]), ("0.09,1.1e-4", [1, 4])],
)
def test_select_keeps_a_range_with_its_ends_or_a_list(cli, grid, drawn, text, kept):
    assert cli(f"plot g.nc -o x.png --variable a --select algorithm=specgd --select eta={text}")[0] == 0
    np.testing.assert_array_equal(mesh(drawn[0].axes[0]).get_array(), grid.a[1, :, kept].T)


def test_bad_flags_say_why(cli, grid):
    for flags, message in [
        ("--select eta=1:2", "runs from 1e-05 to 0.1"),
        ("--select eta=0.1:0.001", "ends are reversed; write 0.001:0.1"),
        ("--select step=:100", "only final values are stored"),
        (f"{CELL} --select lam=3", "no axis is left"),
        (f"{CELL} --variable status", "status is the single value"),
        ("--select eta=1:2:3", "not a range"),
        ("--select eta=nan", "not a value of eta"),
        ("--select algorithm=gd,adam", "'adam' is not a value"),
        ("--variable loss,los", "no variable 'los'"),
        ("--title a --no-title", "cannot go together"),
    ]:
        status, _, error = cli(f"plot g.nc -o x.png {flags}")
        assert status == 2 and message in error


def test_one_cell_of_final_values_is_computed_again(cli, grid, drawn):
    status, _, error = cli(f"plot g.nc -o x.png {CELL}")
    assert status == 0 and "warning" not in error
    loss = drawn[0].axes[2].lines[0].get_ydata()
    np.testing.assert_allclose(loss, md.kernels.gd(300, 10, 1e-3, 300, history=True).loss, rtol=1e-3)  # in float32
    assert cli("plot g.nc -o x.png --select lam=10 --select eta=0.001")[0] == 0
    assert [axes.get_title() for axes in drawn[1].axes[:2]] == ["GD", "SpecGD"]
    assert cli(f"plot g.nc -o x.png {CELL} --variable a")[0] == 0 and drawn[2].axes[0].get_xlabel() == "step k"


def test_a_cell_that_ends_otherwise_gets_a_warning(cli, grid, drawn):
    md.save(grid.assign(loss=2 * grid.loss), "edited.nc")
    assert "other values than the stored ones" in cli(f"plot edited.nc -o x.png {CELL}")[2]


def test_one_cell_of_a_flow_is_drawn_over_time(cli, drawn):
    flows = md.sweep("specgf", d=300, lam=[1, 10], times=0.5, output="f.nc")
    status, _, error = cli("plot f.nc -o x.png --select lam=10")
    assert status == 0 and "warning" not in error
    times, loss = drawn[0].axes[2].lines[0].get_data()
    assert (times[0], times[-1], loss[-1]) == (0, 0.5, pytest.approx(flows.loss[1].item()))


def test_a_cell_of_the_users_own_code_is_refused(cli, drawn):
    md.sweep([HeavyBall(), "gd"], d=300, lam=[1, 10], eta=1e-3, steps=10, output="own.nc")
    status, _, error = cli("plot own.nc -o x.png --select lam=10")
    assert status == 2 and "your own code" in error and "every" in error
    assert cli("plot own.nc -o x.png --select lam=10 --select algorithm=gd")[0] == 0


def test_several_variables_a_title_and_no_legend(cli, grid, drawn):
    assert cli("plot g.nc -o x.png --variable a,b --variable loss --title Mine --no-legend")[0] == 0
    assert [axes.get_ylabel() for axes in drawn[0].axes[6:]] == [
        "final signal a",
        "final spike b",
        "final population loss",
    ]
    assert drawn[0].get_suptitle() == "Mine" and not drawn[0].legends
    assert cli("plot g.nc -o x.png --no-title")[0] == 0 and not drawn[1].get_suptitle()


def test_a_tail_is_drawn_over_the_cells_though_the_sweep_has_a_history(cli, drawn):
    line = "sweep specgd --d 300 --lam 10 --eta 0.03,0.04 --steps 1000 --every 100 --tail 50 -o t.nc --plot t.png"
    assert cli(line)[0] == cli("plot t.nc -o x.png --variable loss,period")[0] == 0
    assert drawn[1].axes[1].lines[0].get_xydata().tolist() == [[0.03, 2], [0.04, 2]]


def test_select_zooms_into_a_cell_and_says_which_value_it_took(cli, grid, drawn):
    status, _, error = cli(f"plot g.nc -o x.png --select step=:100 {CELL}")
    assert status == 0 and error == "note: lam has no value 9; the nearest is 10\n"
    assert drawn[0].axes[2].lines[0].get_xdata().tolist() == list(range(101))


def test_the_seeds_of_one_cell_are_a_trajectory_unless_they_are_the_axis(cli, drawn):
    md.sweep("specgd", d=300, lam=[1, 10], eta=0.01, seed=[0, 1], steps=50, output="s.nc")
    for flags in ("--select lam=10", "--select lam=10 --x seed"):
        assert cli(f"plot s.nc -o x.png {flags}")[0] == 0
    assert [figure.axes[-1].get_xlabel() for figure in drawn] == ["step k", "seed"]


def test_one_variable_of_a_cell_shows_the_steps_between_its_records(cli, drawn):
    md.simulate("specgd", d=300, lam=10, eta=0.03, steps=1000, every=100, output="r.nc")
    assert cli("plot r.nc -o x.png --variable loss")[0] == 0 and bands(drawn[0].axes[0])
    assert "only step 0 is left" in cli("plot r.nc -o x.png --select step=:40")[2]
