"""Results come back whole from each format, and a spectrum is read from files as people save them."""

import codecs
import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import read_spectrum
from oracles import DATA, references

import manifold_dyn as md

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


def german(table, path):
    table.to_csv(path, sep=";", decimal=",", index=False, encoding="utf-8-sig")


SPREADSHEETS = {
    "upper case": lambda table, path: path.write_text(table.to_csv(index=False).upper(), "utf-16", newline="\r\n"),
    "sorted": lambda table, path: table.sort_values("loss")[table.columns[::-1]].to_csv(path, index=False),
    "rounded": lambda table, path: table[::-1].to_csv(path, index=False, float_format="%.6g"),
    "semicolons": german,
    "quoted commas": lambda table, path: table.to_csv(path, decimal=","),
    "a title and tabs": lambda table, path: path.write_text("My sweep\n\n" + table.to_csv(sep="\t") + "\t\t\n"),
}


@pytest.mark.parametrize("resave", SPREADSHEETS.values(), ids=SPREADSHEETS)
def test_csv_as_a_spreadsheet_saves_it(resave, tmp_path):
    result, path = (
        md.sweep(["gd", "specgd"], **GRID | {"lam": np.geomspace(1, 300, 4), "d": [300, 1e9]}),
        tmp_path / "a.csv",
    )
    md.save(result, path)
    resave(pd.read_csv(path), path)
    xr.testing.assert_allclose(md.load(path), result, rtol=5e-6, atol=0)
    assert (md.load(path).lam == result.lam).all() and md.load(path).attrs == result.attrs


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda table: table.assign(eta=table.eta.map("{:.6g}".format)), "rounded too far"),
        (lambda table: table.assign(lam=table.lam + 1), "'lam' was edited: '11.0'"),
        (lambda table: table.assign(a="#REF!"), "'#REF!', which is not a number"),
        (lambda table: table.assign(a="1,000"), "thousands separator"),
        (lambda table: table[1:], "it has 3 rows"),
        (lambda table: table.drop(columns="b"), "lacks the column 'b'"),
    ],
)
def test_a_csv_that_cannot_be_told_is_refused(edit, message, tmp_path):
    md.save(md.sweep("gd", **GRID | {"eta": [1e-3, 1.0000001e-3]}), path := tmp_path / "a.csv")
    edit(pd.read_csv(path)).to_csv(path, index=False)
    with pytest.raises(ValueError, match=message):
        md.load(path)


def merged(grid):
    parts = grid.isel(lam=[0], eta=[0]), grid.isel(lam=[1], eta=[1])
    return xr.merge(parts, join="outer", compat="no_conflicts")


EDITS = {
    "labels like other things": lambda grid: grid.assign_coords(algorithm=["None", "0.9"], eta=["", " NA"]),
    "names like other things": lambda grid: grid.assign({"T": grid.a, "t": grid.b, "=A": grid.c, "index": grid.a}),
    "stacked": lambda grid: grid.stack(cell=("algorithm", "lam")).dropna("cell", subset=["a"], how="all"),
    "an array": lambda grid: (grid.a[1] - grid.a[0]).assign_attrs(units="1"),
    "an array named as its axis": lambda grid: grid.eta,
    "an array without a name": lambda grid: grid.a / grid.b,
    "one cell of a stack": lambda grid: grid.stack(cell=("algorithm", "lam")).isel(cell=3),
    "merged": merged,
    "an axis without values": lambda grid: xr.concat([grid, grid], "copy").drop_attrs(),
    "a value twice": lambda grid: grid.isel(eta=[0, 1, 0]),
    "nothing left": lambda grid: grid.isel(eta=[]),
    "one NaN": lambda grid: grid.a[0, 1, 1],
    "text and odd attributes": lambda grid: grid.assign(note=("lam", ["nan", "a\n,b "])).assign_attrs(
        x=None, y={"z": [1]}
    ),
}


@pytest.mark.parametrize("ending", ["zarr", "nc", "csv"])
@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_what_is_saved_comes_back(edit, ending, tmp_path):
    result = edit(MAKERS["sweep"]())
    md.save(result, tmp_path / f"a.{ending}")
    xr.testing.assert_identical(md.load(tmp_path / f"a.{ending}"), result)


@pytest.mark.parametrize(
    ("ending", "change"),
    [
        ("csv", {"z": 1j}),
        ("nc", {"a/b": 1}),
        ("nc", {"z": ("x", np.array([[1], None], object))}),
        ("zarr", {"z": np.array(print)}),
    ],
)
def test_what_would_not_come_back_is_not_saved(ending, change, tmp_path):
    with pytest.raises(ValueError, match="cannot hold this result"):
        md.save(MAKERS["scalar"]().assign(change), tmp_path / f"a.{ending}")
    assert not list(tmp_path.iterdir())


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


VALUES = np.linalg.eigvalsh(np.cov(np.random.default_rng(0).standard_normal((5, 9))))
SERIES = pd.Series(VALUES)
WRITERS = {
    f"{what} {options}": functools.partial(table.to_csv, **options)
    for what, table in {"series": SERIES, "named": SERIES.rename("q, of run 2"), "row": SERIES.to_frame().T}.items()
    for more in ({}, {"index": False}, {"header": False}, {"index": False, "header": False})
    for options in (more, more | {"sep": ";", "decimal": ","}, more | {"sep": "\t"}, more | {"decimal": ","})
} | {
    "sorted": SERIES.sort_values(ascending=False).to_csv,
    "labelled": SERIES.set_axis([f"PC{n}" for n in range(5)]).to_csv,
    "two columns": pd.DataFrame({"Eigenvalue": VALUES, "share": VALUES / VALUES.sum()}).to_csv,
    "printed": functools.partial(SERIES.to_string, float_format=str),
    "savetxt": lambda path: np.savetxt(path, VALUES, header="q"),
    "savetxt, a row": lambda path: np.savetxt(path, VALUES[None]),
    "savetxt, indexed": lambda path: np.savetxt(path, np.c_[1:6, VALUES], fmt=["%d", "%.17g"], delimiter=", "),
    "a list": lambda path: path.write_text(str(VALUES.tolist())),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_spectrum_file_as_pandas_and_numpy_write_it(write, tmp_path):
    write(tmp_path / "q.csv")
    assert read_spectrum(tmp_path / "q.csv") == {"eigenvalues": VALUES[::-1].tolist(), "counts": [1] * 5}


@pytest.mark.parametrize(
    "text",
    [
        "Run 3\n1\n2,5\n1",
        "sep=;\nvalue;count\n2,5;1\n1;2",
        "λ;1;2,5;1;;",
        "1, 2.5, 1",
        "Eigenvalues with multiplicity\n1\n2.5\n1",
        "eigenvalues repeated by count\n1 2.5 1",
        "spectrum;\n;1\n;2,5\n;1",
        "#TODO!\nspectrum\nvalues\n1#a\n2.5\n1",
    ],
)
def test_spectrum_file_from_a_spreadsheet(text, tmp_path):
    (tmp_path / "q.csv").write_text(text, "utf-8")
    assert read_spectrum(tmp_path / "q.csv") == {"eigenvalues": [2.5, 1], "counts": [1, 2]}


def test_one_eigenvalue_with_its_count(tmp_path):
    pd.DataFrame({"eigenvalue": [2.0], "count": [5]}).to_csv(tmp_path / "q.csv")
    assert read_spectrum(tmp_path / "q.csv") == {"eigenvalues": [2], "counts": [5]}


def test_a_header_of_0_over_whole_numbers(tmp_path):
    pd.Series([10, 5, 2, 1]).to_csv(tmp_path / "q.csv", index=False)
    assert read_spectrum(tmp_path / "q.csv")["eigenvalues"] == [10, 5, 2, 1]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_rounding_in_a_spectrum_is_zero(dtype):
    factor = np.random.default_rng(0).standard_normal((30, 4)).astype(dtype)
    values, true = np.linalg.eigvalsh(factor @ factor.T), np.linalg.eigvalsh(factor.T @ factor)
    assert values.min() < 0 < values[-5]
    for given in (values, values.clip(0), abs(values), values.tolist()):
        assert read_spectrum(given) == {"eigenvalues": pytest.approx([*true[::-1], 0], 1e-5), "counts": [1] * 4 + [26]}
    assert md.sweep("gd", spectrum=values, eta=1, steps=0).attrs["teacher_eigenvalue"] == pytest.approx(true[0], 1e-5)


def test_small_eigenvalues_that_are_no_rounding_stay():
    steep, spiked = np.arange(1.0, 300) ** -8, np.r_[1e8, np.linspace(0.5, 1.5, 99)].astype("float32")
    for given in (steep, spiked, {"eigenvalues": [1, 1e-20], "counts": [2, 1]}):
        assert read_spectrum(given)["eigenvalues"][-1] > 0
    factor = (np.random.default_rng(0).standard_normal((100, 200)) / np.arange(1, 201) ** 1.3).astype("float32")
    assert read_spectrum(np.linalg.eigvalsh(factor.T @ factor))["counts"][-1] == 100


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("q.txt", None, "cannot read .*q.txt"),
        ("q.txt", b"1\n-2\n3", "q.txt, line 2: -2 is negative"),
        ("q.txt", b"1.o\n1\n2\n3", "q.txt, line 1: '1.o' is not a number"),
        ("q.txt", b"1\nx\n2\n3", "q.txt, line 2: 'x' is not a number"),
        ("q.txt", b"eigenvalue\nabout 1\n2\n3\n4", "is not a number"),
        ("q.txt", b"#DIV/0!\n2\n3\n4", "line 1: '#DIV/0!' is not a number"),
        ("q.txt", b'x\n""\n2\n3\n4', "line 2: '' is not a number"),
        ("q.txt", b"n,value\n1,2.0\n2,3.0\n3,4.0\nTotal,9.0", "line 5: a 'Total' is no value"),
        ("q.txt", b"0,5\n1,3\n2,1", "two whole numbers, or one number"),
        ("q.txt", b"100,1\n10,9\n1,90", "two whole numbers, or one number"),
        ("q.txt", b"O.5\n5\n2\n1", "line 1: 'O.5' is not a number"),
        ("q.txt", b"1e6\n1\n2\n-0.5", "-0.5 is negative"),
        ("q.txt", b"1,234\n987\n12", "line 1: the comma in '1,234' may separate thousands"),
        ("q.txt", b"2.5,1\n1.5,7\n0.5,2", "there are 2 columns of numbers"),
        ("q.txt", b",0\n0,1.0\n1,\n2,3.0", "line 3: '' is not a number"),
        ("q.csv", b"eigenvalue,count\n3,\n2,\n1,", "line 2: the column 'count' is empty"),
        ("q.csv", b"eigenvalue,count\n-,-\n3,\n2,\n1,", "line 2: '-' is not a number"),
        ("q.csv", b"Eigenvalue;Count\n3\n2\n1", "line 2: the column 'count' is empty"),
        ("q.csv", b",eigenvalue,count\n0,3.0,\n1,2.0,\n2,1.0,", "line 2: the column 'count' is empty"),
        ("q.csv", b"eigenvalue,count\n,3\n,2\n,4", "line 2: the column 'eigenvalue' is empty"),
        ("q.csv", b",0\n0,\n1,\n2,\n3,", "line 2: the column '0' is empty"),
        ("q.csv", b"eigenvalue,count\n3,2\n2\n1,4", "line 3: '' is not a number"),
        ("q.txt", b"1\nnan\n3", "line 2: nan is not finite"),
        ("q.txt", b"0\n0.5\n2.5\n3.5", "how pandas heads"),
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
