import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray

import alleejax as aj
from tests.grids.job import AXES, cheap, library

HERE = Path(__file__).parent
OPTIONS = {"key": jax.random.key(1), "chunk_size": 7}


def launch(*arguments, script=HERE / "job.py"):
    direct = {k: x for k, x in os.environ.items() if not k.lower().endswith("_proxy")}
    command = [sys.executable, script, *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=direct
    )


def finish(job, seconds=200):
    try:
        out, errors = job.communicate(timeout=seconds)
    finally:
        job.kill()
    return job.returncode, out.count("chunk"), errors


def opened(path):
    return xarray.open_zarr(path, chunks=None).load()


@pytest.fixture(scope="module")
def whole():
    return aj.sweep(cheap, AXES, key=jax.random.key(1))


def test_values_labels_and_one_compilation(whole, tmp_path, compilations):
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(whole.root, np.sqrt(AXES["x"])[:, None] * AXES["y"] + 0.5)
    assert whole.root.dims == ("x", "y")
    assert len(np.unique(whole.noise)) == 23 * 11
    compilations.clear()
    stored = aj.sweep(cheap, AXES, store=tmp_path / "a.zarr", **OPTIONS)
    assert len(compilations) == 1
    for data in (stored, opened(tmp_path / "a.zarr")):
        xarray.testing.assert_allclose(data, whole, rtol=1e-15)
        assert data.odd.dtype == bool
        assert data.attrs["fixed"] == '{"shift": 0.5}'
        assert (data.attrs["precision"], data.attrs["format_version"]) == ("float64", 1)


def test_a_change_in_what_the_function_closes_over_is_seen():
    table = np.zeros(5000)

    def fn(i):
        return {"entry": jax.numpy.array(table)[i]}

    for value in (1, 2):
        table[4321] = value
        assert aj.sweep(fn, {"i": [4321]}).entry.item() == value


def test_small_results_go_to_csv_and_netcdf(whole, tmp_path):
    aj.sweep(cheap, AXES, store=tmp_path / "a.csv", **OPTIONS)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "a.csv").root, whole.root.values.ravel())
    aj.sweep(cheap, AXES, store=tmp_path / "a.nc", **OPTIONS)
    xarray.testing.assert_allclose(xarray.load_dataset(tmp_path / "a.nc"), whole)


def test_netcdf_holds_any_name_and_wide_integers(tmp_path):
    axes = {"μ": [0.5, 1], "X -> 2X": [2**40, 2**41], "kind": ["a", "ü"]}
    aj.sweep(lambda **x: {"y": x["μ"] * x["X -> 2X"]}, axes, store=tmp_path / "a.nc")
    data = xarray.load_dataset(tmp_path / "a.nc")
    assert {name: data[name].values.tolist() for name in axes} == axes
    assert data.y.sel(kind="ü").values.tolist() == [[2**39, 2**40], [2**40, 2**41]]


def test_what_cannot_be_written_is_refused_before_the_work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    chunks = []

    def fn(x):
        chunks.append(np.asarray(x))
        return {"y": x}

    Path("folder.nc").mkdir()
    for store in ("s3://bucket/a.zarr", Path("gs://bucket/a.nc"), "https://host/a.csv"):
        with pytest.raises(ValueError, match="is a URL"):
            aj.sweep(fn, {"x": np.arange(99)}, store=store)
    for store in ("folder.nc", "nowhere/a.nc", "x" * 300 + ".csv"):
        with pytest.raises((ValueError, OSError)):
            aj.sweep(fn, {"x": np.arange(99)}, store=store)
    assert not chunks
    assert os.listdir() == ["folder.nc"]


def test_functions_that_differ_only_in_the_axis_that_they_use():
    axes = {"b": [0.1, 0.2], "d": [1.0, 2.0]}
    assert aj.sweep(lambda b, d: {"y": 2 * b}, axes).y.values.tolist() == [[0.2, 0.2], [0.4, 0.4]]
    assert aj.sweep(lambda b, d: {"y": 2 * d}, axes).y.values.tolist() == [[2, 4], [2, 4]]
    renamed = {"b": [0.1, 0.2], "e": [1.0, 2.0]}
    assert aj.sweep(lambda b, e: {"y": 2 * e}, renamed).y.values.tolist() == [[2, 4], [2, 4]]


def test_wide_integers_do_not_wrap_in_float32(float32):
    sizes = [1000, 3 * 10**9, 10**10]
    np.testing.assert_allclose(aj.sweep(lambda n: {"y": n * 1.0}, {"n": sizes}).y, sizes, rtol=1e-7)


def test_an_axis_of_text_and_a_masked_one(tmp_path):
    def fn(x, how):
        return {"y": x + 1 if how == "plus" else x * 10}

    axes = {"x": np.ma.array([1.0, 2, 3], mask=[0, 1, 0]), "how": ["plus", "=times"]}
    for store in (None, tmp_path / "a.zarr", tmp_path / "a.zarr", tmp_path / "a.csv"):
        data = aj.sweep(fn, axes, store=store, chunk_size=4)
        np.testing.assert_array_equal(data.y, [[2, 10], [np.nan, np.nan], [4, 30]])
        assert data.how.values.tolist() == axes["how"]
    assert set(pd.read_csv(tmp_path / "a.csv").how) == {"plus", "'=times"}
    with pytest.raises(ValueError, match="other axes"):
        aj.sweep(fn, axes | {"how": ["plus", "minus"]}, store=tmp_path / "a.zarr")
    with pytest.raises(ValueError, match="same names"):
        aj.sweep(lambda x, how: {how: x}, axes)


def test_several_devices_give_the_results_of_one(tmp_path):
    job = launch(tmp_path / "a.zarr", "devices", 3)
    alone = aj.sweep(library, AXES, **OPTIONS)
    assert finish(job) == (0, 0, "")
    xarray.testing.assert_equal(opened(tmp_path / "a.zarr"), alone)
    np.testing.assert_array_equal(np.isnan(alone.log_mte).all("y"), AXES["x"] < 0)


def test_two_processes_share_the_chunks(whole, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as vacant:
        port = vacant.getsockname()[1]
    jobs = [launch(tmp_path / "a.zarr", "rank", rank, port) for rank in range(2)]
    # Each computes half of the 46 chunks, and the sample that identifies the function.
    assert [finish(job)[:2] for job in jobs] == [(0, 24), (0, 24)]
    xarray.testing.assert_allclose(opened(tmp_path / "a.zarr"), whole, rtol=1e-15)


@pytest.mark.slow
def test_processes_that_share_no_store_say_so(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as vacant:
        port = vacant.getsockname()[1]
    jobs = [launch(tmp_path / f"{rank}.zarr", "rank", rank, port) for rank in range(2)]
    for status, chunks, errors in map(finish, jobs):
        assert (status, chunks) == (1, 1)
        assert "is not shared" in errors


def test_a_long_wait_is_explained(monkeypatch, capsys):
    from alleejax.grids import _processes

    monkeypatch.setattr(_processes, "_PATIENCE", 0)
    said = []

    def is_done(_):
        said.append(capsys.readouterr().err)
        return "waiting" in "".join(said)

    _processes.wait_for(Path("a.zarr"), [1, 3], is_done)
    assert "waiting for process 0 to write 2 more chunks into a.zarr" in "".join(said)


@pytest.mark.slow
def test_kills_interrupts_and_a_full_disk_lose_nothing(whole, tmp_path):
    path = tmp_path / "a.zarr"
    for stop in (signal.SIGKILL, signal.SIGINT):
        job = launch(path, "slow")
        for _ in range(10):
            assert job.stdout.readline() == "chunk\n"
        job.send_signal(stop)
        assert finish(job)[0] != 0
        partial = opened(path)
        assert not partial.attrs["complete"]
        assert np.isnan(partial.noise[-1]).all()
        assert np.all(partial.odd[-1] == -128)
    status, _, errors = finish(launch(path, "full"))
    assert status != 0
    assert "File too large" in errors
    done = sum(x.name.isdigit() for x in (path / "_progress").iterdir())
    assert done >= 16
    (path / "noise/c/0/0").write_bytes((path / "noise/c/0/0").read_bytes()[:9])
    assert finish(launch(path, "slow"))[:2] == (0, 1 + 46 - done + 1)
    xarray.testing.assert_allclose(opened(path), whole, rtol=1e-15)


def test_what_is_not_this_sweeps_store_is_left_alone(tmp_path):
    path = tmp_path / "a.zarr"
    aj.sweep(cheap, AXES, store=path, **OPTIONS)
    before = {x: x.read_bytes() for x in path.rglob("*") if x.is_file()}
    others = {
        "other axes": (cheap, AXES | {"y": np.arange(2, 13)}, OPTIONS),
        "other fixed": (cheap, AXES | {"shift": 1}, OPTIONS),
        "another key": (cheap, AXES, {"key": jax.random.key(2)}),
        "another function": (lambda shift, **x: cheap(shift=shift + 1e-3, **x), AXES, OPTIONS),
    }
    for message, (fn, axes, options) in others.items():
        with pytest.raises(ValueError, match=message):
            aj.sweep(fn, axes, store=path, **options)
    aj.sweep(lambda shift, **x: cheap(shift=shift + 1e-14, **x), AXES, store=path, **OPTIONS)
    with pytest.raises(ValueError, match="not a sweep's store"):
        aj.sweep(cheap, AXES, store=tmp_path, **OPTIONS)
    assert before == {x: x.read_bytes() for x in path.rglob("*") if x.is_file()}


def test_a_store_of_format_1_opens_and_resumes(tmp_path):
    path = shutil.copytree(HERE / "format_1.zarr", tmp_path / "old.zarr")
    want = [[3, 5, 7], [6, 10, 14]]
    np.testing.assert_array_equal(opened(path).area, want)
    (path / "area/c/1/0").unlink()
    data = aj.sweep(lambda a, b: {"area": a * b}, {"a": [1.0, 2.0], "b": [3, 5, 7]}, store=path)
    np.testing.assert_array_equal(data.area, want)


def test_another_ref_gives_other_numbers():
    def scaled_by(value):
        factor = jax.new_ref(jax.numpy.array(value))
        return lambda x: {"y": factor[...] * x}

    for value in (2.0, 3.0):
        found = aj.sweep(scaled_by(value), {"x": np.arange(200)}, chunk_size=2)
        np.testing.assert_array_equal(found.y, value * np.arange(200))


def cases(b, B):
    return {"n": b * B, "N": b + B, "B_2": b < B}


def test_names_that_differ_only_in_case_and_a_store_of_format_2(tmp_path):
    axes = {"b": [1.0, 4.0], "B": [3, 5, 7]}
    old = shutil.copytree(HERE / "format_2.zarr", tmp_path / "old.zarr")
    (old / "N_2/c/1/0").unlink()
    for path in (old, tmp_path / "new.zarr"):
        data = aj.sweep(cases, axes, store=path, chunk_size=3)
        assert [data[name].sel(b=4, B=5).item() for name in ("n", "N", "B_2")] == [20, 9, True]
        assert len({x.name.casefold() for x in path.iterdir()}) == len(list(path.iterdir()))
        xarray.testing.assert_equal(data, aj.sweep(cases, axes))


def test_names_that_windows_forbids(monkeypatch):
    from alleejax.grids import _folders

    monkeypatch.setattr(_folders, "os", type("windows", (), {"name": "nt"}))
    found = _folders.other_folders(["X -> 2X", "aux", "auxin", "x."])
    assert found == {"X -> 2X": "X -~ 2X", "aux": "~aux", "x.": "x~"}


def test_an_empty_folder_becomes_a_store_where_nothing_is_renamed_onto_one(tmp_path, monkeypatch):
    def as_on_windows(source, target, rename=os.rename):
        if os.path.exists(target):
            raise FileExistsError(target)
        rename(source, target)

    monkeypatch.setattr(os, "rename", as_on_windows)
    (path := tmp_path / "a.zarr").mkdir(0o700)
    assert aj.sweep(lambda x: {"y": 2 * x}, {"x": [1, 2]}, store=path).y.values.tolist() == [2, 4]
    assert path.stat().st_mode & 0o777 == 0o700


def test_a_private_file_stays_private(tmp_path):
    (path := tmp_path / "a.csv").touch(0o600)
    aj.sweep(lambda x: {"y": 2 * x}, {"x": [1, 2]}, store=path)
    assert (pd.read_csv(path).y.tolist(), path.stat().st_mode & 0o777) == ([2, 4], 0o600)


def test_an_accelerator_computes_one_chunk_at_a_time(monkeypatch):
    from alleejax.grids._runner import Runner

    running, most, compute = [], [], Runner.__call__

    def watched(*arguments):
        running.append(None)
        time.sleep(0.02)
        most.append(len(running))
        found = compute(*arguments)
        running.pop()
        return found

    monkeypatch.setenv("ALLEEJAX_SCHEDULE", "accelerator")
    monkeypatch.setattr(Runner, "__call__", watched)
    aj.sweep(lambda x: {"y": 2 * x}, {"x": np.arange(12)}, chunk_size=2)
    assert most == [1] * 6


def test_mistakes():
    with pytest.raises(TypeError, match="dict of arrays"):
        aj.sweep(lambda x: x, {"x": [1, 2]})
    with pytest.raises(ValueError, match="at least one number"):
        aj.sweep(lambda x: {"y": x}, {"x": []})
    with pytest.raises(ValueError, match="cannot be a name"):
        aj.sweep(lambda x: {"../y": x}, {"x": [1]})
