"""A sweep's result as one CSV or NetCDF-4 file."""

import math
import shutil
import tempfile
from pathlib import Path

import xarray

from .._output.files import replacing
from .._output.text import inert


def is_single_file(path: Path) -> bool:
    return path.suffix.lower() in (".csv", ".nc")


def _write_csv(data: xarray.Dataset, path: Path) -> None:
    table = data.to_dataframe().reset_index()
    for name in (name for name, x in data.coords.items() if x.dtype.kind in "UO"):
        table[name] = table[name].map(inert)
    table.rename(columns=inert).to_csv(path, index=False)


def export(data: xarray.Dataset, path: Path) -> None:
    with replacing(path) as draft:
        if draft.suffix.lower() == ".nc":
            data.to_netcdf(draft, engine="h5netcdf")
        else:
            _write_csv(data, draft)


def rehearse(data: xarray.Dataset, path: Path) -> None:
    """Write a corner of the result beside `path`, so that what would fail at the end fails now."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Choose another name for the file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} to write {path.name} into.")
    if path.exists() and not path.is_file():  # such as a pipe
        return
    folder = path.resolve().parent
    if data.nbytes > shutil.disk_usage(folder).free:
        raise ValueError(
            f"{path} would take {math.ceil(data.nbytes / 1e6):,} MB, which its disk lacks."
        )
    corner = data.isel(dict.fromkeys(data.dims, slice(1)))
    try:
        with tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch:
            export(corner, Path(scratch, path.name))
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    except Exception as error:  # each engine has errors of its own
        raise ValueError(f"{path} cannot hold this sweep ({error}). Use a Zarr store.") from None
