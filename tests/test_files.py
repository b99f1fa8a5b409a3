import codecs

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import DATA, references

import manifold_dyn as md
from manifold_dyn._files.spectrum import read_spectrum

GRID = {"d": 300, "lam": [10, 100], "eta": [1e-3, 0.1], "steps": 2000}
MAKERS = {
    "sweep": lambda: md.sweep(["gd", "specgd"], **GRID, stages=True),
    "scalar": lambda: md.sweep("gd", d=300, lam=10, eta=1e-3, steps=5),
    "mixed": lambda: md.sweep("gd", d=1e6, lam=10, overlap=[0, 0.1], eta=1e-3, steps=5),
    "events": lambda: md.simulate("specgf", d=300, lam=10, times=np.linspace(0, 2, 9)),
    "no events": lambda: md.simulate("specgf", d=300, lam=10, times=np.linspace(0, 1e-3, 9)),
    "crosscheck": lambda: md.crosscheck("specgd", d=12, lam=3, eta=7e-3, steps=250),
    "verify": lambda: md.verify("specgd", d=[10, 300], lam=10, eta=0.05),
}


@pytest.mark.parametrize("ending", ["zarr", "NC", "csv"])
@pytest.mark.parametrize("kind", MAKERS)
def test_a_result_comes_back_whole(kind, ending, tmp_path):
    result, path = MAKERS[kind](), tmp_path / f"résultat 1.{ending}"
    md.save(result, path)
    loaded = md.load(path)
    xr.testing.assert_identical(loaded, result)
    assert all(loaded[name].dtype == result[name].dtype for name in result if result[name].dtype.kind in "fib")
    if ending != "csv":
        with xr.open_dataset(path, engine="zarr" if ending == "zarr" else None) as plain:
            xr.testing.assert_equal(plain, result)
    with pytest.raises(ValueError, match="exists already"):
        md.save(result, path)
    md.save(loaded.assign_attrs(note="new"), path, overwrite=True)
    assert md.load(path).note == "new"
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("kind", ["sweep", "scalar", "mixed", "events", "verify"])
def test_attributes_are_enough_to_run_it_again(kind):
    result = MAKERS[kind]()
    again = {"run": md.simulate, "sweep": md.sweep, "verify": md.verify}[result.kind](**md.settings_of(result))
    xr.testing.assert_equal(again, result)
    assert result.format_version == 1 and result.jax_version and "cpu" in result.device


@pytest.mark.parametrize("ending", ["zarr", "nc", "csv"])
def test_format_version_1_still_opens(ending):
    stored = md.load(DATA / f"format-1.{ending}")
    assert stored.format_version == 1
    assert md.settings_of(stored).items() >= (GRID | {"algorithm": ["gd", "specgd"], "stages": True}).items()
    for case in references("recursions")[:2]:
        cell = stored.sel(algorithm=case["algorithm"], lam=10, eta=1e-3)
        assert cell.loss == pytest.approx(case["loss"][-1], rel=1e-9) and cell.t2 == case["t2"]
    assert md.status(DATA / f"format-1.{ending}") == {
        "finished": 6,
        "diverged": 2,
        "failed": 0,
        "pending": 0,
        "damaged": 0,
    }


def test_csv_is_a_plain_table_whose_text_stays_text(tmp_path):
    result = MAKERS["sweep"]().assign_coords(algorithm=np.array(["=1+1", "-x"], object))
    md.save(result, tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert list(table)[:4] == ["algorithm", "lam", "eta", "a"] and set(table.algorithm) == {"'=1+1", "'-x"}
    xr.testing.assert_identical(md.load(tmp_path / "a.csv"), result)


def test_csv_as_a_spreadsheet_saves_it(tmp_path):
    result, path = MAKERS["sweep"](), tmp_path / "a.csv"
    md.save(result, path)
    header, *rows = path.read_text().splitlines()
    path.write_text(
        "\r\n".join([header.upper(), *(r.replace("False", "FALSE") for r in rows), ""]), "utf-16", newline=""
    )
    xr.testing.assert_identical(md.load(path), result)
    path.write_text("\n".join([header, *reversed(rows)]))
    with pytest.raises(ValueError, match="sorted or edited"):
        md.load(path)


def test_files_that_are_no_result(tmp_path):
    (tmp_path / "text.nc").write_text("hello")
    (tmp_path / "lonely.csv").write_text("a\n1\n")
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "other.nc")
    xr.Dataset(attrs={"format_version": 2}).to_netcdf(tmp_path / "future.nc")
    messages = {"none.nc": "no result at", "text.nc": "cannot read", "lonely.csv": "beside it"}
    for name, message in (
        messages | {"other.nc": "not a manifold-dyn result", "future.nc": "format version 2"}
    ).items():
        with pytest.raises(ValueError, match=message):
            md.load(tmp_path / name)


@pytest.mark.parametrize(
    "content",
    [
        b"1\n2.5\n1\n",
        codecs.BOM_UTF8 + b"1\r\n2.5\r\n1",
        b"1\r2.5\r1\r",
        "1\r\n2.5\r\n1\r\n".encode("utf-16"),
        "1\n2.5\n1\n".encode("utf-16-be"),
        '# mesuré\nEigenvalue\n 1 \n\n"2.5"\n1E0,\n'.encode("cp1252"),
    ],
)
def test_spectrum_file_as_people_save_it(content, tmp_path):
    (tmp_path / "q.txt").write_bytes(content)
    assert read_spectrum(tmp_path / "q.txt") == {"eigenvalues": [2.5, 1], "counts": [1, 2]}


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("q.txt", None, "cannot read .*q.txt"),
        ("q.txt", b"1\n-2\n3", "q.txt, line 2: -2 is negative"),
        ("q.txt", b"x\n1\n2\n3", "q.txt, line 1: 'x' is not a number"),
        ("q.txt", b"1\n2\n0,5", "line 3: '0,5' is not a number"),
        ("q.txt", b"1\nnan\n3", "line 2: nan is not finite"),
        ("q.txt", b"0\n1.0\n2.0\n3.0", "how pandas heads"),
        ("q.txt", b"", "q.txt has 0 eigenvalues"),
        ("q.txt", b"0\n0\n0", "all zeros"),
        ("q.npy", b"\x93NUMPY\x01", "q.npy is not a whole .npy array"),
        ("q.npy", np.array([1, -2, 3]), "q.npy, entry 2: -2 is negative"),
        ("q.npy", np.array(["1", "2", "3"]), "q.npy has non-numeric entries"),
        ("q.npy", np.array([1, None, 3]), "q.npy is not a whole .npy array"),
        ("q.npy", np.eye(3), r"q.npy has shape \(3, 3\)"),
    ],
)
def test_bad_spectrum_names_the_file_and_the_cause(name, content, message, tmp_path):
    if isinstance(content, bytes):
        (tmp_path / name).write_bytes(content)
    elif content is not None:
        np.save(tmp_path / name, content)
    with pytest.raises(ValueError, match=message):
        md.simulate("gd", spectrum=tmp_path / name, eta=1e-3, steps=1)
