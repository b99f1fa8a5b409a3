"""The command line: flags, TOML files, outputs, messages and exit statuses."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import manifold_dyn as md
from manifold_dyn._cli.options import parse_axis
from manifold_dyn._execution.job import Job

SWEEP = "sweep gd specgd --d 300 --lam log:1:300:6 --eta 1e-3,0.1 --steps 300"
TOML = 'algorithm = ["gd", "specgd"]  # é\nd =\xa0300\nLAM = "log:1:300:6"\neta = [1e-3, 0.1]\nsteps = 7\n'


@pytest.mark.parametrize(
    ("text", "whole", "values"),
    [
        ("5", False, 5),
        ("5,", False, [5]),
        ("1, 10,1e2", False, [1, 10, 100]),
        ("lin:0:1:3", False, [0, 0.5, 1]),
        ("LOG:1:100:3", False, [1, 10, 100]),
        ("log:3:6:8", True, [3, 4, 5, 6]),
    ],
)
def test_axes(text, whole, values):
    assert parse_axis("x", text, whole) == pytest.approx(values)


@pytest.mark.parametrize("command", ["run", "sweep", "explore", "crosscheck"])
def test_help_has_every_option_once_with_the_common_ones_first(command, cli):
    from manifold_dyn._cli.main import commands

    text = cli(f"{command} --help")[1]
    text = text[re.search(r"^\w.*:$", text, re.M).start() :]  # without the command's description
    titles, listed = re.findall(r"^(\w.*):$", text, re.M), re.findall(r"^  (?:-\w, )?(--[\w-]+)", text, re.M)
    assert titles[0] == "Common options" and len(titles) > 5 and listed[:4] == ["--d", "--lam", "--eta", "--steps"]
    options = [option for option in commands.commands[command].params if option.param_type_name == "option"]
    assert sorted(listed) == sorted(["--help", *(option.opts[0] for option in options)])


def test_help_imports_nothing_slow():
    program = (
        "import sys; from manifold_dyn._cli.main import execute; execute(['sweep', '--help']); print(*sys.modules)"
    )
    out = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert "--weight-decay" in out and not {"jax", "numpy", "xarray", "matplotlib"} & set(out.split())


def test_run_prints_saves_and_draws(cli):
    status, out, _ = cli("run SpecGD --d 300 --lam 10 --eta 1e-3 --steps 1000 -o run.csv --plot run.PDF")
    assert status == 0 and "t1 = 50, t2a = 50, t2 = 218" in out
    assert md.load("run.csv").t2 == 218
    assert b"/Type3" not in Path("run.PDF").read_bytes()


def test_sweep_status_plot_and_config(cli):
    status, out, _ = cli(f"{SWEEP} -o g.zarr --plot g.png --shard 0/2 --chunk-cells 6")
    assert status == 0 and "pending" in out and "waits for the other shards" in out
    assert "12 of 24 cells done (50%)" in cli("status g.zarr")[1]
    assert "wrote g.png" in cli(f"{SWEEP} -o g.zarr --plot g.png")[1]
    assert "g.png exists" in cli(f"{SWEEP} -o g.zarr --plot g.png")[1]
    assert cli("plot g.zarr -o g.svg --variable loss --select eta=0.001")[0] == 0 and Path("g.svg").exists()

    Path("again.toml").write_text(cli("config g.zarr")[1])
    assert 'lam = "log:1.0:300.0:6"' in Path("again.toml").read_text()
    assert cli("sweep again.toml -o again.nc")[0] == cli("sweep again.toml -o g.zarr")[0] == 0
    xr.testing.assert_equal(md.load("again.nc"), md.load("g.zarr"))


def test_config_reproduces_a_run_with_its_own_spectrum(cli):
    np.save("q.npy", [2.0, 5, 2, 2, 0.5, 0, 5])
    assert cli("run gd --spectrum q.npy --eta 1e-3 --steps 5 -o a.nc")[0] == 0
    Path("q.npy").unlink()
    Path("a.toml").write_text(cli("config a.nc")[1])
    assert cli("run --config a.toml -o b.nc")[0] == 0
    xr.testing.assert_equal(md.load("a.nc"), md.load("b.nc"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_toml_from_any_editor_under_flags(encoding, cli):
    Path("in").mkdir()
    Path("in/s.toml").write_text(TOML + 'output = "s.nc"\n', encoding, newline="\r\n")
    assert cli("sweep --config in/s.toml --steps 300")[0] == 0
    expected = md.sweep(["gd", "specgd"], d=300, lam=np.geomspace(1, 300, 6), eta=[1e-3, 0.1], steps=300)
    xr.testing.assert_equal(md.load("in/s.nc"), expected)


def test_dry_run_writes_nothing(cli):
    status, out, _ = cli(f"{SWEEP} -o g.zarr --dry-run")
    assert status == 0 and not list(Path().iterdir())
    headings = [line.split()[0] for line in out.splitlines()]
    assert headings == ["cells", "engine", "backend", "result", "memory", "time"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{SWEEP} --lam log:0:1:5", "log axis through 0"),
        (f"{SWEEP} --lam lin:0:1:0", "whole number of values"),
        (f"{SWEEP} --lam 1:2", "not an axis"),
        (f"{SWEEP} --lam 1,,2", "not a number"),
        (f"{SWEEP} --steps 1,000", "thousands separator"),
        (f"{SWEEP} --plot a.png --d lin:3:40:20", "40 panels"),
        (f"{SWEEP} --dry-run -o none/a.zarr", "there is no folder"),
        (f"{SWEEP} --lam -1", "lam=-1"),
        (f"{SWEEP} --d 2.5", "d=2.5"),
        (f"{SWEEP} --lamb 1", "--lam"),
        (f"{SWEEP} --plot old.png", "exists already"),
        (f"{SWEEP} --plot a.doc", "cannot tell the format"),
        (f"{SWEEP} --plot a.png --lam 1 --eta 1", "needs an axis"),
        (f"{SWEEP} --shard 3/3 -o a.zarr", "I from 0 to N-1"),
        (f"{SWEEP} --num-processes 2", "go together"),
        (f"{SWEEP} --coordinator x --num-processes 2 --process-id 0", "HOST:PORT"),
        ("sweep --d 3", "name an algorithm"),
        ("sweep typo.toml", "unknown key 'setps'; did you mean 'steps'"),
        ("sweep broken.toml", "not valid TOML"),
        ("sweep none.toml", "cannot read none.toml"),
        ("run gd specgd --d 3 --lam 1 --eta 1 --steps 1", "one run takes one"),
        ("run gf --d 3 --lam 1 --times 1 --eta 1", "gf is a flow"),
        ("verify --d 3", "missing --lam"),
        ("plot none.zarr -o a.png", "no result at"),
        ("status old.png", "not a result"),
    ],
)
def test_bad_input_is_one_message_and_status_2(line, message, cli):
    files = {"old.png": "mine", "typo.toml": "setps = 1", "broken.toml": "lam = log:1"}
    for name, text in files.items():
        Path(name).write_text(text)
    status, out, err = cli(line)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err
    assert {path.name: path.read_text() for path in Path().iterdir()} == files


@pytest.mark.parametrize("fault", [ValueError, TypeError, KeyError, NotImplementedError])
def test_a_fault_of_ours_is_not_called_bad_input(fault, cli, monkeypatch):
    def run(*_):
        raise fault("planted")

    monkeypatch.setattr(Job, "run", run)
    status, _, err = cli(SWEEP)
    assert status == 4 and "Traceback" in err and "planted" in err and "not in your input" in err


@pytest.mark.parametrize(
    "line",
    ["algorithm = 3", "plot = 5", "output = []", "stages = 1", "lam = {a = 1}", "every = []", r'output = "\u0000.nc"'],
)
def test_toml_of_the_wrong_type_is_bad_input(line, cli):
    settings = {"algorithm": '"gd"', "d": 3, "lam": "[1, 2]", "eta": 1, "steps": 1} | dict([line.split(" = ", 1)])
    Path("s.toml").write_text("\n".join(f"{name} = {value}" for name, value in settings.items()))
    status, _, err = cli("sweep s.toml")
    assert status == 2 and err.count("\n") == 1


def test_part_of_a_cross_check_is_drawn_or_refused(cli):
    assert cli("crosscheck specgd --d 12 --lam 3 --eta 7e-3 --steps 250 -o c.nc")[0] == 0
    assert cli("plot c.nc -o a.png --select engine=reduced")[0] == 0
    assert cli("plot c.nc -o b.png --select step=2")[0] == 2
