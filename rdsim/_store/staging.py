"""Changes many chunks of a store at one instant, so that no reader sees only some of them.

The new files are written aside, in `NAME.part`, and each chunk's name is made a link into `NAME`. At first
that is missing, and a dangling link reads as a missing chunk; or it points to `NAME.old`, which has copies of
the chunks to be replaced. One rename makes it the new files. These then take the places of the links.
"""

import errno
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rdsim._store.zarr import write_file


def _link(target: str, name: str | Path) -> bool:
    """False on a file system without links, where the chunks change one by one."""
    try:
        os.symlink(target, name)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS):
            raise
        return False
    return True


class Staging:
    """Files are named `array/file`. `folder` lies inside an array, where Zarr readers do not mind it."""

    def __init__(self, root: Path, folder: str) -> None:
        self._root, self._inside, self._folder = root, folder, root / folder

    def _write(self, folder: Path, files: Mapping[str, Any]) -> None:
        for array in {file.split("/")[0] for file in files}:
            os.makedirs(folder / array, exist_ok=True)
        for file, data in files.items():
            write_file(folder / file, data, self._root)

    def _relink(self, name: str, target: str, path: Path) -> None:
        os.symlink(target, spare := self._folder / f"{name}.link")
        os.replace(spare, path)

    def publish(self, name: str, chunks: Mapping[str, Any], private: Mapping[str, Any]) -> None:
        """`private` files change with the chunks, but only as seen after `recover`. Threads use different names."""
        root, shown = self._root, self._folder / name
        new, old = self._folder / f"{name}.part", self._folder / f"{name}.old"
        before = {file: (root / file).read_bytes() for file in chunks if os.path.exists(f"{root}/{file}")}
        same = {file for file, data in before.items() if data == bytes(chunks[file])}
        before = {file: data for file, data in before.items() if file not in same}
        chunks = {file: data for file, data in chunks.items() if file not in same}
        if not (files := {**chunks, **private}):
            return
        self._write(new, files)
        self._write(old, before)
        replacing = bool(before) and _link(old.name, shown)
        for file in chunks:
            target = f"../{self._inside}/{name}/{file}"
            if file not in before:
                _link(target, f"{root}/{file}")
            elif replacing:
                self._relink(name, target, root / file)
        if replacing:
            self._relink(name, new.name, shown)
        else:
            os.rename(new, shown)
        for file in files:
            os.replace(f"{shown}/{file}", f"{root}/{file}")
        if replacing:
            shown.unlink()
        shutil.rmtree(new if replacing else shown)
        if before:
            shutil.rmtree(old)

    def recover(self) -> None:
        """Makes plain files of whatever readers saw when the last writer died, and forgets the rest."""
        for shown in [entry for entry in self._folder.glob("*") if not entry.suffix]:
            for file in list(shown.glob("*/[!.]*")):
                os.replace(file, self._root / file.parent.name / file.name)
        for file in list(self._folder.glob("*.part/*/[!.]*")):
            if (chunk := self._root / file.parent.name / file.name).is_symlink():
                chunk.unlink()
        for entry in list(self._folder.glob("*")):
            entry.unlink() if entry.is_symlink() else shutil.rmtree(entry)
