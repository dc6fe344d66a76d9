"""A sweep's Zarr store, which a crash at any moment leaves fit to resume.

The store appears by a rename, with all its metadata. A chunk is done once `_progress/<number>`
holds the checksum of its files, which is written last and is checked again on every resume.
"""

import contextlib
import json
import math
import shutil
import uuid
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import xarray
import zarr
from zarr.codecs import BloscCodec

from .._output.files import copy_access, replacing
from ._chunks import Chunks, Grid
from ._folders import other_folders
from ._runner import Results

# Version 2 adds the attribute `folders`. A store that has no need of it is written as version 1.
FORMAT, FORMAT_VERSION = "alleejax sweep", 2
_PROGRESS = "_progress"


def dimensions(grid: Grid, name: str, values: np.ndarray) -> list[str]:
    """The names of a result's dimensions, from its flat values."""
    return [*grid.axes, *(f"{name}_dim_{i}" for i in range(values.ndim - 1))]


def _unfinished(dtype: np.dtype) -> Any:
    """What a cell holds until it is computed."""
    return np.nan if dtype.kind == "f" else np.iinfo(dtype).min or np.iinfo(dtype).max


def _fingerprint(sample: Results) -> dict[str, Any]:
    """A few numbers from each result. They are text, because JSON has no NaN."""

    def few(x: np.ndarray) -> list[str]:
        x = x.reshape(len(x), -1)
        return [repr(float(y)) for y in x[:, :: max(x.shape[1] // 4, 1)].flat]

    return {
        name: {"type": f"{x.dtype}{list(x.shape[1:])}", "values": few(x)}
        for name, x in sample.items()
    }


def _equal(a: np.ndarray, b: np.ndarray) -> bool:
    numeric = a.dtype.kind in "biuf" and b.dtype.kind in "biuf"
    return np.array_equal(a, b, equal_nan=True) if numeric else a.tolist() == b.tolist()


def _consolidate(path: Path) -> None:
    """As `zarr.consolidate_metadata`, which warns from another thread that this is an extension."""
    root = json.loads((path / "zarr.json").read_bytes())
    members = {x.parent.name: json.loads(x.read_bytes()) for x in sorted(path.glob("*/zarr.json"))}
    root["consolidated_metadata"] = {
        "kind": "inline",
        "must_understand": False,
        "metadata": members,
    }
    (path / "zarr.json").write_text(json.dumps(root))


def _move_into_place(draft: Path, path: Path) -> None:
    """Replace an empty folder, keeping its permissions. Windows cannot rename onto a folder."""
    with contextlib.suppress(OSError):  # there may be none, or another process's store
        old = path.stat()
        path.rmdir()
        copy_access(old, draft)
    draft.rename(path)


class Store:
    """An existing store."""

    def __init__(self, path: Path):
        self.path, self.progress = path, path / _PROGRESS
        try:
            self.attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
            ours = self.attributes["format"] == FORMAT
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            ours = False
        if not ours:
            raise ValueError(f"{path} exists and is not a sweep's store. Choose a new path.")
        if self.attributes["format_version"] > FORMAT_VERSION:
            raise ValueError(f"{path} is from a newer alleejax. Upgrade to resume it.")
        group: Any = zarr.open_group(str(path), mode="r+", use_consolidated=False)
        self.group = group
        self.folders: dict[str, str] = json.loads(self.attributes.get("folders", "{}"))
        self.fingerprint = json.loads(self.attributes["fingerprint"])
        self.arrays: dict[str, Any] = {
            name: self.group[self._folder(name)].with_config({"write_empty_chunks": True})
            for name in self.fingerprint
        }
        first, axes = next(iter(self.arrays.values())), len(json.loads(self.attributes["axes"]))
        self.chunks = Chunks(first.shape[:axes], first.chunks[:axes])

    def _folder(self, name: str) -> str:
        return self.folders.get(name, name)

    def dataset(self) -> xarray.Dataset:
        """The store as a lazy data set, with each array under its name and not its folder's."""
        data = xarray.open_zarr(self.path, chunks=None)
        for name, folder in self.folders.items():
            values, data = data.variables[folder], data.drop_vars(folder)
            assign = data.assign_coords if values.dims == (name,) else data.assign
            data = assign({name: values})
        return data

    @staticmethod
    def find(path: Path) -> "Store | None":
        try:
            is_vacant = not any(path.iterdir())
        except (FileNotFoundError, NotADirectoryError):
            is_vacant = not path.is_file()
        return None if is_vacant else Store(path)

    @staticmethod
    def create(
        path: Path, grid: Grid, chunks: Chunks, attributes: dict[str, Any], sample: Results
    ) -> "Store":
        """Of several processes that do this at once, one succeeds, and all get its store."""
        draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
        own = {"format": FORMAT, "format_version": 1, "complete": 0}
        if folders := other_folders([*grid.axes, *sample]):
            own |= {"format_version": FORMAT_VERSION, "folders": json.dumps(folders)}
        own["fingerprint"] = json.dumps(_fingerprint(sample))
        try:
            group = zarr.create_group(str(draft), attributes=attributes | own, zarr_format=3)
            group.create_group(_PROGRESS)
            for name, x in grid.axes.items():
                dtype: Any = str if x.dtype.kind == "U" else x.dtype
                folder = folders.get(name, name)
                axis = group.create_array(
                    folder, shape=x.shape, dtype=dtype, dimension_names=[name]
                )
                axis[:] = x
            for name, x in sample.items():
                # A flag has no spare value, so it is a small integer until the sweep is complete.
                dtype = np.dtype(np.int8) if x.dtype == bool else x.dtype
                group.create_array(
                    folders.get(name, name),
                    shape=chunks.shape + x.shape[1:],
                    chunks=chunks.box + tuple(max(size, 1) for size in x.shape[1:]),
                    dtype=dtype,
                    fill_value=_unfinished(dtype),
                    compressors=BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"),
                    dimension_names=dimensions(grid, name, x),
                )
            _consolidate(draft)
            try:
                _move_into_place(draft, path)
            except OSError:
                if Store.find(path) is None:
                    raise
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        return Store(path)

    def _refuse(self, what: str) -> ValueError:
        return ValueError(
            f"{self.path} was written for {what}. It is left as it is; choose a new path."
        )

    def require_grid(self, grid: Grid, attributes: dict[str, Any]) -> None:
        old = self.attributes
        same = (_equal(self.group[self._folder(name)][...], x) for name, x in grid.axes.items())
        if old["axes"] != attributes["axes"] or not all(same):
            raise self._refuse("other axes")
        if json.loads(old["fixed"]) != json.loads(attributes["fixed"]):
            raise self._refuse(f"other fixed parameters: {old['fixed']}")
        for name in ("precision", "key"):
            if old[name] != attributes[name]:
                raise self._refuse(f"another {name}: {old[name]}")

    def require_function(self, sample: Results) -> None:
        """Compare values to within what a new release, or other hardware, may change."""
        now = _fingerprint(sample)
        types = [{name: x["type"] for name, x in side.items()} for side in (self.fingerprint, now)]
        if types[0] != types[1]:
            raise self._refuse(f"another function, with the results {list(self.fingerprint)}")
        for name, x in sample.items():
            old, new = (np.array(side[name]["values"], float) for side in (self.fingerprint, now))
            tolerance = np.finfo(x.dtype).eps ** 0.55 if x.dtype.kind == "f" else 0
            typical = np.median(np.abs(old[np.isfinite(old)])) if np.isfinite(old).any() else 0
            if not np.allclose(new, old, tolerance, tolerance * typical, equal_nan=True):
                raise self._refuse(f"another function: its {name!r} has other values")

    def _checksum(self, number: int) -> str:
        total, place = 0, self.chunks.place(number)
        for array in self.arrays.values():
            if math.prod(array.shape):
                key = array.metadata.encode_chunk_key(place + (0,) * (array.ndim - len(place)))
                total = zlib.crc32((self.path / array.path / key).read_bytes(), total)
        return f"{total:08x}"

    def is_done(self, number: int) -> bool:
        mark = self.progress / str(number)
        try:
            return mark.read_bytes() == self._checksum(number).encode()
        except FileNotFoundError:
            return False

    def write(self, number: int, results: Results) -> None:
        for name, array in self.arrays.items():
            array[self.chunks.region(number)] = self.chunks.trimmed(number, results[name])
        with replacing(self.progress / str(number)) as mark:
            mark.write_text(self._checksum(number))

    def mark(self, complete: bool) -> None:
        """Tell readers whether every cell is a result. Doing so again changes nothing."""
        root = json.loads((self.path / "zarr.json").read_bytes())
        if root["attributes"]["complete"] == complete:
            return
        listed = root["consolidated_metadata"]["metadata"]
        for name, array in self.arrays.items():
            if self.fingerprint[name]["type"].startswith("bool"):
                listed[array.path]["attributes"] = {"dtype": "bool"} if complete else {}
                array.attrs.put(listed[array.path]["attributes"])
            for leftover in (self.path / array.path / "c").rglob("*.partial") if complete else ():
                leftover.unlink(missing_ok=True)
        root["attributes"]["complete"] = int(complete)
        with replacing(self.path / "zarr.json") as draft:
            draft.write_text(json.dumps(root))
