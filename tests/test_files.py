"""netCDF files: what is in them, who can read them, and that writing one harms no other."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import fkpde

TITLE = 'Café "A" <b> $x_1$ {0} 100% \\n =1+1'
PLATE = fkpde.Problem(
    name=TITLE,
    domain={"x": fkpde.Periodic(0, 2 * np.pi), "y": (-1, 1)},
    time=(1, 2),
    params={"k": 0.5},
    diffusion=1,
    reaction=lambda u, k: -k * u,
    terminal=lambda x, y: y * np.cos(x),
    units={"t": "days", "x": "µm", "u": "°C"},
)
OPTIONS = {"times": [1, 1.1, 2], "points": {"x": 4, "y": 3}}


@pytest.fixture(scope="module")
def ds():
    return fkpde.solve(PLATE, **OPTIONS)


@pytest.fixture(params=["save", "output", "to_netcdf"])
def path(request, ds, tmp_path):
    path = tmp_path / "résultat 1.nc"
    if request.param == "save":
        fkpde.save(ds, path)
    elif request.param == "output":
        fkpde.solve(PLATE, output=path, **OPTIONS).close()
    else:
        ds.to_netcdf(path)
    return path


def test_a_file_gives_back_the_dataset(ds, path):
    loaded = fkpde.load(path)
    loaded.attrs.pop("fkpde_run", None)
    xr.testing.assert_identical(loaded, ds)
    assert loaded.attrs["title"] == TITLE and loaded.u.attrs["units"] == "°C"
    assert os.listdir(path.parent) == [path.name]


def test_plain_xarray_opens_it(path):
    with xr.open_dataset(path, decode_timedelta=False) as plain:
        assert plain.u.dims == ("t", "y", "x") and plain.t.values.tolist() == [1, 1.1, 2]
        exact = np.exp(-1.5 * (2 - plain.t)) * plain.y * np.cos(plain.x)
        assert abs(plain.u - exact).max(skipna=False) < 1e-6


@pytest.mark.skipif(not shutil.which("ncdump"), reason="ncdump is not installed")
def test_ncdump_reads_it(path):
    text = subprocess.run(["ncdump", path], capture_output=True, check=True).stdout.decode()
    for line in ["double u_y(t, y, x)", "t = 1, 1.1, 2 ;", 't:axis = "T"', ":fkpde_format = 1"]:
        assert line in text
    assert "x:axis" not in text and "t:_FillValue" not in text


def test_a_file_of_format_1_opens_for_ever():
    """Never write this file again: it stands for the files that users already have."""
    ds = fkpde.load(Path(__file__).parent / "data" / "format-1.nc")
    assert ds.attrs["fkpde_format"] == 1 and json.loads(ds.attrs["params"]) == {"a": 0.25}
    assert json.loads(ds.attrs["problem"])["fields"] == ["u"] and ds.u.dims == ("t", "x")
    u = 1 / (1 + np.exp((ds.x - ds.t / np.sqrt(8)) / np.sqrt(2)))
    assert abs(ds.u - u).max(skipna=False) <= ds.u.attrs["error_estimate"] < 1e-6
    assert abs(ds.u_x + u * (1 - u) / np.sqrt(2)).max(skipna=False) < 1e-6
    np.testing.assert_allclose(fkpde.waves.front(ds).position, ds.t / np.sqrt(8), atol=1e-3)


READER = """
import sys, netCDF4
with netCDF4.Dataset(sys.argv[1]) as file:
    print("open", flush=True)
    input()
    print(file["u"][-1, -1, 0])
"""


@pytest.mark.parametrize("streamed", [False, True])
def test_writing_over_a_file_that_another_process_has_open(ds, tmp_path, streamed):
    path, pipe = tmp_path / "plate.nc", subprocess.PIPE
    fkpde.save(7 * ds, path)
    with subprocess.Popen([sys.executable, "-c", READER, path], stdin=pipe, stdout=pipe) as reader:
        assert reader.stdout.readline().strip() == b"open"
        fkpde.solve(PLATE, output=path, **OPTIONS).close() if streamed else fkpde.save(ds, path)
        assert float(reader.communicate(b"\n", timeout=120)[0]) == 7
    assert fkpde.load(path).u[-1, -1, 0] == 1


def test_a_lazy_result_can_be_saved_over_its_own_file(ds, tmp_path):
    with fkpde.solve(PLATE, output=tmp_path / "a.nc", **OPTIONS) as lazy:
        fkpde.save(lazy.isel(t=[0]), tmp_path / "a.nc")
        xr.testing.assert_equal(fkpde.load(tmp_path / "a.nc"), ds.isel(t=[0]))
        xr.testing.assert_equal(lazy, ds)


def test_a_failed_write_leaves_the_old_file_whole(ds, tmp_path):
    fkpde.save(ds, path := tmp_path / "plate.nc")
    before = path.read_bytes()
    with pytest.raises(fkpde.ProblemError, match="notes"):
        fkpde.save(ds.assign_attrs(notes={"a": 1}), path)
    assert path.read_bytes() == before and os.listdir(tmp_path) == ["plate.nc"]


def test_saving_follows_a_link_and_keeps_permissions(ds, tmp_path):
    (real := tmp_path / "real.nc").touch(0o600)
    (tmp_path / "link.nc").symlink_to(real)
    fkpde.save(ds, tmp_path / "link.nc")
    assert fkpde.load(real).sizes == ds.sizes and real.stat().st_mode & 0o777 == 0o600


def test_what_load_refuses(ds, tmp_path):
    path = tmp_path / "a.nc"
    with pytest.raises(FileNotFoundError, match="no file"):
        fkpde.load(path)
    fkpde.save(ds.assign_attrs(fkpde_format=2), path)
    with pytest.raises(fkpde.ProblemError, match="later fkpde"):
        fkpde.load(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(fkpde.ProblemError, match="damaged"):
        fkpde.load(path)


def test_what_save_refuses(ds, tmp_path):
    for arguments in [("a.nc", ds), (ds, tmp_path), (ds, tmp_path / "wave.py"), (ds, None)]:
        with pytest.raises(fkpde.ProblemError):
            fkpde.save(*arguments)
