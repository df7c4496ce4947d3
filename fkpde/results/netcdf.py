"""Writing and reading netCDF files so that an old file is never harmed."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

import xarray as xr

from fkpde._types import Array
from fkpde.errors import ProblemError
from fkpde.results.dataset import FORMAT, Description


def save(ds: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a dataset to a netCDF file, making its folder if need be.

    The file appears whole or not at all. An older one stays as it was if the write fails, and a
    program that has it open goes on reading the old contents.
    """
    if not isinstance(ds, xr.Dataset):
        raise ProblemError(f"save takes the dataset first and the path second, not {type(ds)}.")
    no_fill = {name: {"_FillValue": None} for name in ds.coords if ds[name].dtype.kind == "f"}
    with replacing(path) as temporary:
        ds.to_netcdf(temporary, engine="netcdf4", encoding=no_fill)


def load(path: str | os.PathLike[str], *, lazy: bool = False) -> xr.Dataset:
    """Read a file that fkpde wrote. With `lazy`, values are read as they are used."""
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
    """Write a file one stored time after another, with no more than that in memory."""
    import netCDF4

    with replacing(path) as temporary, netCDF4.Dataset(temporary, "w") as file:
        file.setncatts(description.attrs)
        for name, (values, attrs) in description.coords.items():
            file.createDimension(name, len(values))
            coordinate = file.createVariable(name, "f8", (name,))
            coordinate.setncatts(attrs)
            coordinate[:] = values
        for name, (_, attrs) in description.variables.items():
            file.createVariable(name, "f8", tuple(description.coords), fill_value=False).setncatts(
                attrs
            )
        for name, index, values in description.slices(frames):
            file.variables[name][index] = values


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A name beside `path` to write to. It takes the place of `path` only if all goes well.

    Writing straight over a netCDF file that another program has open cuts it to nothing first.
    """
    target = writable(path)
    temporary = target.with_name(f".{target.stem[:100]}.{secrets.token_hex(4)}{target.suffix}")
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
    """The file that a path leads to, with its folder made."""
    if not isinstance(path, str | os.PathLike):
        raise ProblemError(f"The path of a file must be a string or a Path, not {path!r}.")
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise ProblemError(f"{path} is not an ordinary file. Give a file name, such as wave.nc.")
    target.parent.mkdir(parents=True, exist_ok=True)
    return target


def work_folder(path: Path) -> Path:
    """Where the run that will make this file keeps its work until it has finished."""
    return path.with_name(path.name + ".unfinished")
