"""Writes Zarr format 2, uncompressed, so that a kill or a full disk leaves a whole store.

Every file is written aside and renamed into place, and readers see new data only once `commit` has
replaced the consolidated metadata. The zarr package offers no such order, and importing it would take
longer than a small run.
"""

import json
import os
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from rdsim._base.atomic_files import check_parent
from rdsim._base.errors import ComputationError, InputError
from rdsim._store.format import check_version, read_metadata
from rdsim._store.lock import StoreLock


def _json(value: object) -> bytes:
    return json.dumps(value, allow_nan=False).encode()


def check_target(path: Path, overwrite: bool = False, resume: bool = False) -> bool:
    """Checks that a result may be written here, and tells whether there is one to resume."""
    if overwrite and resume:
        raise InputError("output: `resume` and `overwrite` exclude each other.")
    if not os.path.lexists(path) or (path.is_dir() and not any(path.iterdir())):
        check_parent(path)
        return False
    metadata = read_metadata(path)
    if metadata is None or ".zgroup" not in metadata:
        raise InputError(
            f"output: '{path}' already exists and was not written by rdsim. Choose another name."
        )
    if not (overwrite or resume):
        raise InputError(
            f"output: '{path}' already exists. Use `overwrite=True` or `resume=True`, or choose another name."
        )
    own = {key.split("/")[0] for key in metadata} | {".zmetadata", ".DS_Store"}
    if overwrite and (foreign := sorted(set(os.listdir(path)) - own)):
        raise InputError(
            f"output: '{path}' also holds '{foreign[0]}', which is not rdsim's. Move that out first."
        )
    return resume


class ZarrWriter:
    """One store, locked against other writers. Use as a context manager.

    A new store is built in a hidden folder and takes its name, replacing any old result, at the first
    `commit`. Chunks may be written from several threads; the other methods belong to one.
    """

    def __init__(self, path: str | os.PathLike, *, overwrite: bool = False, resume: bool = False) -> None:
        self.path = Path(path)
        self.resumed = check_target(self.path, overwrite, resume)
        self._final = self._folder = self.path.resolve()
        self._replaces = not self.resumed and read_metadata(self._final) is not None
        self._lock = StoreLock(self._final, self.path)
        self._written: dict[str, bytes] = {}
        self.metadata: dict[str, Any] = {".zgroup": {"zarr_format": 2}, ".zattrs": {}}
        try:
            if self.resumed or self._replaces:
                self._lock.acquire(self._final)
            if self.resumed:
                self.metadata = read_metadata(self._final) or {}
                check_version(self.path, self.metadata)
            else:
                self._final.parent.mkdir(parents=True, exist_ok=True)
                self._folder = Path(
                    tempfile.mkdtemp(prefix=f".{self._final.name}.", dir=self._final.parent), "new"
                )
                self._folder.mkdir()
                (self._folder / ".zgroup").write_bytes(_json(self.metadata[".zgroup"]))
                self._lock.acquire(self._folder)
        except BaseException:
            self.close()
            raise

    @property
    def attributes(self) -> dict[str, Any]:
        """The store's attributes. Changes are saved by `commit`."""
        return self.metadata[".zattrs"]

    def define(
        self,
        name: str,
        dims: Sequence[str],
        shape: Sequence[int],
        chunks: Sequence[int],
        dtype: DTypeLike,
        **attributes: Any,
    ) -> None:
        """A new array. Chunks of floats that are never written read as NaN.

        Other types have no fill value, since xarray would mask it. All their chunks must be written.
        """
        dtype = np.dtype(dtype)
        if (self._folder / name).exists():
            raise InputError(
                f"output: two arrays are named '{name}', or this file system ignores their case. Rename one."
            )
        (self._folder / name).mkdir()
        self.metadata[f"{name}/.zattrs"] = {"_ARRAY_DIMENSIONS": list(dims), **attributes}
        self.metadata[f"{name}/.zarray"] = {
            "zarr_format": 2,
            "shape": [int(size) for size in shape],
            "chunks": [max(int(size), 1) for size in chunks],
            "dtype": dtype.str,
            "fill_value": "NaN" if dtype.kind == "f" else None,
            "compressor": None,
            "filters": None,
            "order": "C",
        }

    def fill_blank(self, name: str) -> None:
        """Writes every missing chunk of an array of text as empty.

        Chunks are only ever replaced, never changed, so the blank ones can be links to one file.
        """
        layout, folder = self.layout(name), self._folder / name
        counts = (-(-size // chunk) for size, chunk in zip(layout["shape"], layout["chunks"], strict=True))
        present, blank = set(os.listdir(folder)), None
        for index in (index for index in np.ndindex(*counts) if chunk_name(index) not in present):
            path = os.path.join(folder, chunk_name(index))
            if blank is not None:
                with suppress(OSError):  # A file system may have no links, or only so many to one file.
                    os.link(blank, path)
                    continue
            self.write_chunk(name, index, np.full(layout["chunks"], ""))
            blank = path

    def add(self, name: str, dims: Sequence[str], values: ArrayLike, **attributes: Any) -> None:
        """A new array in one chunk."""
        values = np.asarray(values)
        self.define(name, dims, values.shape, values.shape, values.dtype, **attributes)
        self.write_chunk(name, (0,) * values.ndim, values)

    def layout(self, name: str) -> dict[str, Any]:
        """An array's `shape`, `chunks` and `dtype`. A changed shape is saved by `commit`."""
        return self.metadata[f"{name}/.zarray"]

    def write_chunk(self, name: str, index: Sequence[int], values: ArrayLike) -> None:
        write_chunk(self._folder / name, self.layout(name), index, values)

    def read_chunk(self, name: str, index: Sequence[int]) -> np.ndarray:
        return read_chunk(self._folder / name, self.layout(name), index)

    def write_aside(self, name: str, data: Any) -> None:
        """A file that is no part of any array."""
        partial = self._folder / f"{name}.part"
        write_file(partial, data, self.path)
        os.replace(partial, self._folder / name)

    def remove_aside(self, pattern: str, keep: str) -> None:
        for path in set(self._folder.glob(pattern)) - {self._folder / keep}:
            path.unlink()

    def commit(self) -> None:
        """Shows the current shapes and attributes to readers."""
        files = {key: _json(value) for key, value in self.metadata.items() if key != ".zgroup"}
        # netCDF-C refuses a store with an empty list unless it is told a type for it. xarray hides this entry.
        if types := {key: ">S1" for key, value in self.attributes.items() if value == []}:
            files[".zattrs"] = _json({**self.attributes, "_nczarr_attr": {"types": types}})
        files[".zmetadata"] = _json({"zarr_consolidated_format": 1, "metadata": self.metadata})
        changed = [key for key in files if files[key] != self._written.get(key)]
        # Zarr readers warn of unknown files in the store's root, but not inside an array.
        aside = self._folder / next(key for key in files if "/" in key).split("/")[0]
        for number, key in enumerate(changed):
            write_file(aside / f".metadata{number}.part", files[key], self.path)
        for number, key in enumerate(changed):
            os.replace(aside / f".metadata{number}.part", self._folder / key)
        self._written = files
        if self._folder != self._final:
            self._publish()

    def _publish(self) -> None:
        hidden = self._folder.parent
        if self._replaces:
            self._final.rename(hidden / "old")
        try:
            self._folder.rename(self._final)
        except OSError:
            raise InputError(f"output: another process has just created '{self.path}'.") from None
        self._folder = self._final
        shutil.rmtree(hidden, ignore_errors=True)

    def close(self) -> None:
        if self._folder != self._final:
            shutil.rmtree(self._folder.parent, ignore_errors=True)
        self._lock.release()

    def __enter__(self) -> "ZarrWriter":
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()


def write_file(path: Path, data: Any, shown: Path) -> None:
    try:
        path.write_bytes(data)
    except OSError as error:
        path.unlink(missing_ok=True)
        raise ComputationError(
            f"cannot write to '{shown}': {error.strerror}. What was saved is whole; make room, then use `resume=True`."
        ) from None


def chunk_name(index: Sequence[int]) -> str:
    return ".".join(map(str, index)) or "0"


def encode_chunk(layout: dict[str, Any], values: ArrayLike) -> np.ndarray:
    """A chunk's bytes. Values smaller than the chunk fill its leading corner."""
    chunk = np.asarray(values, layout["dtype"], order="C")
    if list(chunk.shape) != layout["chunks"]:
        padded = np.full(
            layout["chunks"], np.nan if chunk.dtype.kind == "f" else chunk.dtype.type(), chunk.dtype
        )
        padded[tuple(map(slice, chunk.shape))] = chunk
        chunk = padded
    return chunk.reshape(-1).view(np.uint8)


def write_chunk(folder: Path, layout: dict[str, Any], index: Sequence[int], values: ArrayLike) -> None:
    path = folder / chunk_name(index)
    partial = path.with_name(f".{path.name}.part")
    write_file(partial, encode_chunk(layout, values), folder.parent)
    os.replace(partial, path)


def read_chunk(folder: Path, layout: dict[str, Any], index: Sequence[int]) -> np.ndarray:
    path = folder / chunk_name(index)
    try:
        return np.fromfile(path, layout["dtype"]).reshape(layout["chunks"])
    except (OSError, ValueError):
        raise InputError(
            f"output: '{path}' is missing or damaged, so this store cannot be resumed."
        ) from None


def save_dataset(dataset: Any, path: str | os.PathLike, overwrite: bool = False) -> None:
    """Stores an `xarray.Dataset` of numbers and fixed-width strings, with attributes that JSON can hold."""
    with ZarrWriter(path, overwrite=overwrite) as store:
        store.attributes.update(dataset.attrs)
        for name, variable in dataset.variables.items():
            labels = [str(label) for label in dataset[name].coords if label not in dataset.dims]
            links = {"coordinates": " ".join(labels)} if labels and name in dataset.data_vars else {}
            values = variable.values.astype(str) if variable.dtype.kind in "OT" else variable.values
            store.add(name, variable.dims, values, **variable.attrs, **links)
        store.commit()
