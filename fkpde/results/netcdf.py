"""Writing and reading netCDF files so that an old file is never harmed."""

from __future__ import annotations

import contextlib
import errno
import itertools
import math
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from fkpde._types import Array
from fkpde.errors import ProblemError
from fkpde.model.checks import shown
from fkpde.results.dataset import FORMAT, Description

#: Values written at once. Each call to the netCDF library costs as much as writing 10 000 or more.
BLOCK = 100_000


def save(ds: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a dataset to a netCDF file, making its folder if need be.

    The file appears whole or not at all. An older one stays as it was if the write fails, and a
    program that has it open goes on reading the old contents.
    """
    if not isinstance(ds, xr.Dataset):
        raise ProblemError(f"save takes the dataset first and the path second, not {type(ds)}.")
    no_fill = {name: {"_FillValue": None} for name in ds.coords if ds[name].dtype.kind == "f"}
    with replacing(path) as temporary:
        try:
            ds.to_netcdf(temporary, engine="netcdf4", encoding=no_fill)
        except (TypeError, ValueError) as error:
            raise ProblemError(f"netCDF cannot hold this dataset: {error}") from error


def load(path: str | os.PathLike[str], *, lazy: bool = False) -> xr.Dataset:
    """Read a file that fkpde wrote. With `lazy`, values are read as they are used."""
    if not isinstance(path, str | os.PathLike):
        raise ProblemError(f"load takes the path of a file, not {shown(path)}.")
    path = Path(path).expanduser()
    if not path.exists():
        hint = " Its run has not finished: resume it." if work_folder(path).exists() else ""
        raise FileNotFoundError(f"There is no file {path}.{hint}")
    try:
        ds = xr.open_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False)
    except PermissionError:
        raise
    except (OSError, ValueError) as error:
        raise ProblemError(f"{path} is not a netCDF file, or is damaged ({error}).") from None
    if (version := ds.attrs.get("fkpde_format", FORMAT)) > FORMAT:
        ds.close()
        raise ProblemError(f"{path} has format {version}, from a later fkpde. Upgrade to read it.")
    if not lazy:
        with ds:
            ds.load()
    return ds


def stream(path: Path, description: Description, frames: Iterable[Array]) -> None:
    """Write a file a few stored times after another, with no more than those in memory."""
    import netCDF4

    # In the run's own folder, what a killed writer leaves is cleared away when the run resumes.
    with replacing(path, work_folder(path)) as temporary, netCDF4.Dataset(temporary, "w") as file:
        file.setncatts(description.attrs)
        for name, (values, attrs) in description.coords.items():
            file.createDimension(name, len(values))
            coordinate = file.createVariable(name, "f8", (name,))
            coordinate.setncatts(attrs)
            coordinate[:] = values
        for name, (_, attrs) in description.variables.items():
            variable = file.createVariable(name, "f8", tuple(description.coords), fill_value=False)
            variable.setncatts(attrs)
        for name, rows, values in _blocks(description, frames):
            file.variables[name][rows] = values


def _blocks(
    description: Description, frames: Iterable[Array]
) -> Iterator[tuple[str, slice, Array]]:
    """Each variable's name, a range along t, and its values there."""
    points = math.prod(len(values) for values, _ in list(description.coords.values())[1:])
    count = len(description.variables) * max(1, BLOCK // (points * len(description.variables)))
    slices = description.slices(frames)
    while block := list(itertools.islice(slices, count)):
        for name in description.variables:
            rows = {index: values for owner, index, values in block if owner == name}
            yield name, slice(min(rows), max(rows) + 1), np.stack([rows[n] for n in sorted(rows)])


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], folder: Path | None = None) -> Iterator[Path]:
    """A name beside `path` to write to. It takes the place of `path` only if all goes well.

    Writing straight over a netCDF file that another program has open cuts it to nothing first.
    """
    target = writable(path)
    temporary = (folder or target.parent) / f".{secrets.token_hex(4)}.writing{target.suffix}"
    try:
        try:
            yield temporary
        except RuntimeError as error:  # how the netCDF library reports a full disk
            if type(error) is not RuntimeError:
                raise
            raise OSError(f"Could not write {target} ({error}). Is the disk full?") from error
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def writable(path: str | os.PathLike[str]) -> Path:
    """The file that a path leads to, with its folder made, if a result may be written there."""
    if not isinstance(path, str | os.PathLike):
        raise ProblemError(f"The path of a file must be a string or a Path, not {shown(path)}.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if os.fspath(path).endswith(("/", os.sep)) or (
        os.path.exists(target) and not os.path.isfile(target)
    ):
        raise ProblemError(f"'{path}' is not an ordinary file. Give a file name, such as wave.nc.")
    if target.suffix.lower() == ".py":
        raise ProblemError(
            f"Writing {path} would overwrite or make a Python module. Name a .nc file."
        )
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(target.parent, os.W_OK):
            raise PermissionError(errno.EACCES, "its folder is read-only")
        if target.exists() and not os.access(target, os.W_OK):  # replacing it would get round that
            raise PermissionError(errno.EACCES, "it is read-only")
    except OSError as error:
        reason = "a file is in the way" if isinstance(error, FileExistsError) else error.strerror
        raise ProblemError(f"Cannot write {path}: {reason}. Choose another place.") from None
    return target


def work_folder(path: Path) -> Path:
    """Where the run that will make this file keeps its work until it has finished."""
    return path.with_name(path.name + ".unfinished")
