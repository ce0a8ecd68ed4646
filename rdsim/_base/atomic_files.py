"""Single output files, which appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from rdsim._base.errors import InputError

FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def check_output(path: str | os.PathLike, suffixes: Collection[str], overwrite: bool) -> Path:
    """Call this before the work, so that a bad name costs nothing."""
    path = Path(path)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"output: '{path}' must end in one of {', '.join(suffixes)}.")
    if path.is_dir():
        raise InputError(f"output: '{path}' is a folder. Choose another name.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"output: '{path}' already exists. Use `overwrite=True`, or choose another name.")
    check_parent(path)
    return path


def check_parent(path: Path) -> None:
    parent = next(folder for folder in path.absolute().parents if folder.exists())
    if not (parent.is_dir() and os.access(parent, os.W_OK)):
        raise InputError(f"output: cannot create '{path}', because '{parent}' is not a writable folder.")


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Gives a hidden path with the same name, which replaces `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=".rdsim-", dir=path.parent))
    try:
        yield folder / path.name
        os.replace(folder / path.name, path)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
