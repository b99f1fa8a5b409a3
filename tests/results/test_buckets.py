"""Results behind URLs, on a real S3 server on loopback. The expected values are those of sweeps in memory."""

import itertools
import json
import signal
import subprocess
import sys
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from oracles import ROOT
from s3_server import ACCESS_KEY, SECRET

import manifold_dyn as md
from manifold_dyn._execution.job import Job
from manifold_dyn._files import buckets, urls
from manifold_dyn._results.store import Store

SWEEP = {"d": 30, "lam": [1, 10, 100], "eta": [1e-3, 1e-2, 1e-1], "steps": 50}
RUN = {"d": 30, "lam": 3, "eta": 1e-3}
LONG = "sweep gd --d 30 --lam lin:1:12:12 --eta 1e-3,1e-2 --steps 50 --chunk-cells 2 -q -o"


@pytest.fixture(scope="module")
def expected():
    return md.sweep("gd", **SWEEP)


@pytest.fixture(scope="module")
def expected_long():
    return md.sweep("gd", d=30, lam=range(1, 13), eta=[1e-3, 1e-2], steps=50)


@pytest.fixture
def computed(monkeypatch):
    """Lists the number of cells in each batch that is computed."""
    counts, run = [], Job.run
    monkeypatch.setattr(
        Job, "run", lambda job, x, into, *more: counts.append(len(into["a"])) or run(job, x, into, *more)
    )
    return counts


def start(line, url):
    command = [sys.executable, "-m", "manifold_dyn", *line.split(), url]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


@pytest.mark.parametrize("name", ["grid.zarr", "a b/[λ]*.nc", "GRID.CSV"])
def test_each_format_comes_back(name, bucket, expected):
    xr.testing.assert_identical(md.sweep("gd", **SWEEP, output=bucket / name), expected)
    xr.testing.assert_identical(md.load(bucket / name), expected)
    assert md.status(bucket / name)["diverged"] == int(expected.diverged.sum()) > 0
    with pytest.raises(ValueError, match="exists already"):
        md.save(expected.a, bucket / name)
    md.save(expected.a, bucket / name, overwrite=True)
    xr.testing.assert_equal(md.load(bucket / name), expected.a)
    assert not [key for key in bucket.keys("") if "manifold-dyn" in key or "loss" in key]


def test_other_programs_read_a_store_and_no_credential_is_in_it(bucket, expected, tmp_path):
    md.sweep("gd", **SWEEP, output=bucket / "grid.zarr/", chunk_cells=4)
    for key, data in bucket.contents().items():
        assert SECRET.encode() not in data and ACCESS_KEY.encode() not in data
        (tmp_path / key).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / key).write_bytes(data)
    downloaded = xr.open_zarr(tmp_path / "grid.zarr", chunks=None)
    xr.testing.assert_equal(downloaded, expected)
    assert downloaded.attrs["backend"] == expected.attrs["backend"]


def test_a_store_of_the_first_release_opens_from_a_bucket(bucket):
    bucket.put_folder("old.zarr", ROOT / "tests" / "data" / "format-1.zarr")
    xr.testing.assert_identical(md.load(bucket / "old.zarr"), md.load(ROOT / "tests" / "data" / "format-1.zarr"))


def test_file_urls_and_other_schemes(tmp_path, expected):
    local = tmp_path / "a 100% λ.zarr"
    md.sweep("gd", **SWEEP, output=local.as_uri())
    for path in (local, local.as_uri().replace("file://", "FILE://localhost"), f"file://{local}"):
        xr.testing.assert_identical(md.load(path), expected)
    in_memory = f"memory://{tmp_path.name}/grid.zarr"
    md.sweep("gd", **SWEEP, output=in_memory, chunk_cells=3, shard=(0, 2))
    assert md.status(in_memory)["pending"] == 3
    xr.testing.assert_identical(md.sweep("gd", **SWEEP, output=in_memory), expected)


def test_damaged_chunks_are_found_and_alone_computed_again(bucket, expected, computed):
    url = bucket / "grid.zarr"
    md.sweep("gd", **SWEEP, output=url, chunk_cells=2)  # so the last chunk of each row is an edge
    bucket.put("grid.zarr/a/c/0/0", bytes(len(bucket.get("grid.zarr/a/c/0/0"))))
    bucket.put("grid.zarr/loss/c/1/1", bucket.get("grid.zarr/loss/c/1/1")[:-1])
    bucket.delete("grid.zarr/b/c/2/0")
    assert md.status(url)["damaged"] == 5
    with pytest.raises(ValueError, match="is damaged"):
        md.load(url)
    computed.clear()
    md.sweep("gd", **SWEEP, output=url)
    assert sum(computed) == 5
    xr.testing.assert_identical(md.load(url), expected)
    with pytest.raises(ValueError, match=f"{url} holds a different sweep"):
        md.sweep("gd", **SWEEP | {"steps": 51}, output=url)


def test_reuse_and_after(bucket, expected, computed):
    md.sweep("gd", **SWEEP | {"lam": [1, 10]}, output=bucket / "narrow.zarr")
    computed.clear()
    xr.testing.assert_equal(md.sweep("gd", **SWEEP, reuse=bucket / "narrow.zarr"), expected)
    assert sum(computed) == 3
    with pytest.raises(ValueError, match="reuse and output are both"):
        md.sweep("gd", **SWEEP, reuse=bucket / "narrow.zarr", output=bucket / "narrow.zarr/", overwrite=True)
    md.simulate("muon", **RUN, steps=20, keep_state=True, output=bucket / "run.nc")
    rest = md.simulate(after=bucket / "run.nc", steps=10)
    xr.testing.assert_equal(rest.loss, md.simulate("muon", **RUN, steps=30).loss.sel(step=rest.step))


def test_a_run_goes_on_from_its_checkpoint(bucket, calls):
    settings = {**RUN, "steps": 200, "every": 50, "output": bucket / "run.zarr"}
    calls.most = 3
    with pytest.raises(InterruptedError):
        md.simulate("muon", **settings)
    stopped = int(md.load(bucket / "run.zarr").state[0])
    calls.clear()
    calls.most = None
    run = md.simulate("muon", **settings)
    assert calls[0] == stopped > 0
    xr.testing.assert_identical(run, md.simulate("muon", **settings | {"output": None}))
    xr.testing.assert_identical(md.load(bucket / "run.zarr"), run)


def test_replacing_deletes_only_the_old_result(bucket, expected):
    md.sweep("gd", **SWEEP, stages=True, output=bucket / "grid.zarr", chunk_cells=3)
    others = [
        "grid.zarr/notes.txt",
        "grid.zarr/a/notes.txt",
        "grid.zarr/a/c/mine",
        "grid.zarr2/a/c/0/0",
        "grid.zarr.bak",
    ]
    for key in others:
        bucket.put(key, b"mine")
    md.sweep("specgd", **SWEEP, output=bucket / "grid.zarr", overwrite=True)
    xr.testing.assert_identical(md.load(bucket / "grid.zarr"), md.sweep("specgd", **SWEEP))
    assert [bucket.get(key) for key in others] == [b"mine"] * 5
    assert not bucket.keys("grid.zarr/t1") and bucket.keys("grid.zarr/loss/c") == ["grid.zarr/loss/c/0/0"]


@pytest.mark.parametrize(
    ("key", "content", "message"),
    [
        ("x.zarr/thesis.tex", b"mine", "a folder that holds no result"),
        ("x.zarr/zarr.json", b'{"zarr_format": 3, "node_type": "group"}', "no manifold-dyn result"),
    ],
)
def test_what_is_not_ours_is_never_replaced(key, content, message, bucket, computed):
    bucket.put(key, content)
    with pytest.raises(ValueError, match=message):
        md.sweep("gd", **SWEEP, output=bucket / "x.zarr", overwrite=True)
    assert bucket.contents() == {key: content} and not computed


def test_a_replacement_that_dies_at_any_write_leaves_the_old_result_or_the_new(tmp_path, expected, monkeypatch):
    old, new, write = expected[["a", "b"]], 2 * expected[["a"]].isel(lam=[0]), urls.Url._write
    new.attrs = expected.attrs
    found = []
    for writes in itertools.count():
        url = f"memory://{tmp_path.name}/{writes}.zarr"
        md.save(old, url)
        allowed = iter(range(writes))

        def write_or_die(self, *arguments, allowed=allowed):
            if next(allowed, None) is None:
                raise SystemExit
            write(self, *arguments)

        with monkeypatch.context() as patch:
            patch.setattr(urls.Url, "_write", write_or_die)
            try:
                md.save(new, url, overwrite=True)
                break
            except SystemExit:
                pass
        found.append(md.load(url))
        with pytest.raises(ValueError, match="exists already"):
            md.save(old, url)  # which first finishes the replacement
        assert md.load(url).equals(found[-1]) and not any(
            "manifold-dyn-re" in x for x in urls.read_url("", url).sizes()
        )
    is_new = [result.equals(new) for result in found]
    assert all(result.equals(old) for result in found[: is_new.index(True)]) and is_new == sorted(is_new)
    assert sum(is_new) > 10


def test_chunks_that_lost_their_metadata_do_not_pass_into_the_next_result(bucket, expected):
    md.save(expected, bucket / "grid.zarr")
    bucket.delete("grid.zarr/loss/zarr.json")
    blank = expected.assign(loss=np.nan * expected.loss)  # of which zarr writes no chunk
    md.save(blank, bucket / "grid.zarr", overwrite=True)
    xr.testing.assert_equal(md.load(bucket / "grid.zarr"), blank)


@pytest.mark.parametrize("name", ["grid.zarr", "grid.csv"])
def test_an_upload_whose_reply_was_lost_is_not_taken_for_anothers(name, bucket, expected, monkeypatch):
    write = urls.Url._write

    def write_twice(self, *arguments):  # as a client does that has had no reply
        write(self, *arguments)
        write(self, *arguments)

    monkeypatch.setattr(urls.Url, "_write", write_twice)
    md.save(expected, bucket / name)
    xr.testing.assert_identical(md.load(bucket / name), expected)


def test_a_kill_in_mid_sweep(bucket, expected_long, cli, computed):
    process = start(LONG, bucket / "grid.zarr")
    while len(bucket.keys("grid.zarr/status/c")) < 3:
        assert process.poll() is None, process.communicate()
    process.send_signal(signal.SIGKILL)
    process.communicate()
    counts = md.status(bucket / "grid.zarr")
    assert 0 < counts["pending"] <= 18 and not counts["damaged"]
    assert cli(LONG, bucket / "grid.zarr")[0] == 0
    assert sum(computed) == counts["pending"]
    xr.testing.assert_identical(md.load(bucket / "grid.zarr"), expected_long)


def test_two_shards_at_once(bucket, expected_long):
    shards = [start(LONG.replace("-o", f"--shard {index}/2 -o"), bucket / "grid.zarr") for index in range(2)]
    printed = [process.communicate()[0] for process in shards]
    assert [process.returncode for process in shards] == [0, 0], printed
    assert all(text.endswith(f"wrote {bucket / 'grid.zarr'}\n") for text in printed)
    xr.testing.assert_identical(md.load(bucket / "grid.zarr"), expected_long)


@pytest.mark.parametrize("late", [False, True], ids=["together", "after the other has finished"])
def test_shards_that_both_find_no_store_fill_one(late, bucket, expected, monkeypatch):
    """They ask for different chunks, as unlike machines would, so a mixture of their stores would show."""
    both_looked, first_done, upload = threading.Barrier(2), threading.Event(), urls.Url.upload

    def upload_together(self, *arguments, **options):
        if self.name == buckets._CREATING and both_looked.wait(60) and late:
            first_done.wait(60)
        upload(self, *arguments, **options)

    def shard(index):
        md.sweep("gd", **SWEEP, output=bucket / "grid.zarr", shard=(index, 2), chunk_cells=2 + index)
        first_done.set()

    monkeypatch.setattr(urls.Url, "upload", upload_together)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(shard, range(2)))
    xr.testing.assert_identical(md.load(bucket / "grid.zarr"), expected)
    assert not bucket.keys("grid.zarr/.")


@pytest.fixture
def goes_away(s3_server, monkeypatch):
    """The server goes away before the second chunk is written."""
    writes, write = itertools.count(), Store.write

    def write_later(store, *arguments):
        if next(writes) == 1:
            s3_server.go_away()
        write(store, *arguments)

    monkeypatch.setattr(Store, "write", write_later)


def test_a_server_that_goes_away_and_comes_back(bucket, s3_server, goes_away, expected, computed, monkeypatch, capsys):
    pauses = []

    class Clock:
        monotonic = time.monotonic

        def sleep(seconds):
            pauses.append(seconds)
            if len(pauses) == 3:
                s3_server.come_back()

    monkeypatch.setattr(urls, "time", Clock)
    md.sweep("gd", **SWEEP, output=bucket / "grid.zarr", chunk_cells=3)
    assert len(pauses) == 3 and sum(computed) == 9 and capsys.readouterr().err.count("trying again") == 1
    xr.testing.assert_identical(md.load(bucket / "grid.zarr"), expected)


def test_a_server_that_stays_away_is_not_taken_for_damage(
    bucket, s3_server, goes_away, expected_long, cli, monkeypatch
):
    monkeypatch.setattr(urls, "_PATIENCE_SECONDS", 0.1)
    url = bucket / "grid.zarr"
    status, _, error = cli(LONG, url)
    assert status == 3 and "gave up after" in error and f"Finished chunks are kept in {url}" in error
    for look in (md.load, md.status):
        with pytest.raises(ConnectionError, match=f"cannot read {url}"):
            look(url)
    s3_server.come_back()
    assert md.status(url)["pending"] == 22
    assert cli(LONG, url)[0] == 0
    xr.testing.assert_identical(md.load(url), expected_long)


def test_a_store_that_is_replaced_under_a_sweep_stops_it(bucket, expected, monkeypatch):
    write = Store.write

    def replace_and_write(store, *arguments):
        md.save(expected.a, bucket / "grid.zarr", overwrite=True)
        write(store, *arguments)

    monkeypatch.setattr(Store, "write", replace_and_write)
    with pytest.raises(OSError, match="was deleted or replaced"):
        md.sweep("specgd", **SWEEP, output=bucket / "grid.zarr")
    xr.testing.assert_equal(md.load(bucket / "grid.zarr"), expected.a)


@pytest.mark.parametrize("name", ["grid.zarr", "grid.nc"])
def test_a_missing_bucket_or_a_denied_write_is_refused_before_any_work(name, bucket, computed):
    for refused in (lambda url: md.sweep("gd", **SWEEP, output=url), md.load):
        with pytest.raises(ValueError, match="there is no bucket 'no-such-bucket'"):
            refused(f"s3://no-such-bucket/{name}")
    with pytest.raises(ValueError, match=f"there is no result at {bucket / name}$"):
        md.load(bucket / name)
    bucket.deny("s3:PutObject")
    with pytest.raises(ValueError, match=f"cannot write {bucket / name}: PermissionError"):
        md.simulate("gd", **RUN, steps=5, output=bucket / name)
    assert not computed and not bucket.keys()


def test_a_read_only_bucket_gives_a_finished_sweep_and_refuses_another(bucket, expected, computed):
    md.sweep("gd", **SWEEP, output=bucket / "done.zarr")
    md.sweep("gd", **SWEEP, output=bucket / "half.zarr", chunk_cells=3, shard=(0, 2))
    bucket.deny("s3:PutObject")
    computed.clear()
    xr.testing.assert_identical(md.sweep("gd", **SWEEP, output=bucket / "done.zarr"), expected)
    with pytest.raises(ValueError, match="cannot write"):
        md.sweep("gd", **SWEEP, output=bucket / "half.zarr")
    assert not computed


@pytest.mark.parametrize(("scheme", "module", "extra"), [("gs", "gcsfs", "gcs"), ("s3", "fsspec", "s3")])
def test_a_missing_extra_is_named(scheme, module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf'needs the extra .*pip install "\.\[{extra}\]"'):
        md.sweep("gd", **SWEEP, output=f"{scheme}://bucket/grid.zarr")


@pytest.mark.parametrize(
    ("url", "message"),
    [
        (f"s3://{ACCESS_KEY}:{SECRET}@bucket/x.zarr", "may be credentials"),
        (f"s3://{ACCESS_KEY}@bucket/x.zarr", "may be credentials"),
        (f"s3://bucket/x.zarr?token={SECRET}", "may be credentials"),
        (f"file://{ACCESS_KEY}:{SECRET}@host/x.zarr", "names a host"),
        ("s3://bucket/../x.zarr", "must be a plain URL"),
        ("s3://x.zarr", "needs both a bucket and a name"),
        ("s3://", "must be a plain URL"),
        ("nonsense://bucket/x.zarr", "Protocol not known"),
    ],
)
def test_a_bad_url_is_refused_without_its_credentials(url, message, bucket, cli):
    with pytest.raises(ValueError, match=message) as caught:
        md.load(url)
    printed = [*cli(LONG, url)[1:], *cli("sweep", url)[1:], *cli("run gd --eta 1 --steps 1 --spectrum", url)[1:]]
    for text in (*traceback.format_exception(caught.value), *printed):
        assert SECRET not in text and ACCESS_KEY not in text


def test_a_providers_error_does_not_show_a_credential(bucket, monkeypatch):
    async def quote_the_secret(*_, **__):
        raise ValueError(f"Invalid header value {SECRET!r} for http://me:hunter2@127.0.0.1/")

    monkeypatch.setattr("s3fs.S3FileSystem._lsdir", quote_the_secret)
    with pytest.raises(ValueError, match="cannot read .*Invalid header") as caught:
        md.load(bucket / "x.zarr")
    text = "".join(traceback.format_exception(caught.value))
    assert SECRET not in text and "hunter2" not in text


def test_the_commands_take_urls(bucket, cli, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "study.toml").write_text(f'output = "{bucket / "grid.zarr"}"\nplot = "{bucket / "grid.png"}"')
    sweep = "sweep gd in/study.toml --d 30 --lam 1,10 --eta 1e-3,1e-2 --steps 50"
    assert cli(sweep, "--dry-run")[0] == 0 and not bucket.keys()
    assert cli(sweep)[0] == 0 and bucket.get("grid.png").startswith(b"\x89PNG")
    assert "grid.png exists" in cli(sweep)[1]
    assert "4 " in cli("status", bucket / "grid.zarr")[1]
    assert "steps = 50" in cli("config", bucket / "grid.zarr")[1]
    assert cli("plot", bucket / "grid.zarr", "-o", "here.png")[0] == 0
    assert cli("best", bucket / "grid.zarr", "loss", "-o", bucket / "best.csv")[0] == 0
    assert json.loads(bucket.get("best.csv.json"))["attrs"]["kind"] == "best"
    assert cli("run gd --d 5 --lam 1 --eta 1e-2 --steps 5 --keep-state -o", bucket / "run.zarr")[0] == 0
    assert cli("weights", bucket / "run.zarr", "-o", "w.npy")[0] == 0
    assert np.load("w.npy").shape == (5, 5)


def test_a_large_result_is_read_as_it_is_indexed(bucket, expected, monkeypatch):
    md.sweep("gd", **SWEEP, output=bucket / "grid.zarr", chunk_cells=3)
    monkeypatch.setattr("manifold_dyn._api.results.EAGER_BYTES", 0)
    lazy = md.load(bucket / "grid.zarr")
    bucket.put("grid.zarr/a/c/0/0", b"short")
    xr.testing.assert_equal(lazy.isel(lam=2), expected.isel(lam=2))
    with pytest.raises(ValueError):
        lazy.a.isel(lam=0).load()
