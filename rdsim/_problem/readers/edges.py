"""Edge lists, from rows, files and sparse matrices."""

import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rdsim._base import input_limits
from rdsim._base.errors import InputError, nearest
from rdsim._problem.readers.maps import TABLES, read_array
from rdsim._problem.readers.tables import read_table
from rdsim._problem.readers.text import check_file

SUFFIXES = (".npy", ".npz", *TABLES)
_SOURCE, _TARGET = ("source", "from", "i", "src"), ("target", "to", "j", "dst")


class EdgeList(NamedTuple):
    ends: np.ndarray  # [edge, 2]. They are not yet checked.
    weights: np.ndarray  # [species, edge]
    patches: int | None = None


def from_rows(key: str, rows: Any, species: Sequence[str]) -> EdgeList:
    """Rows [i, j] or [i, j, weight]."""
    try:
        padded = np.array([[*row, 1.0] if len(row) == 2 else row for row in rows], float).reshape(
            len(rows), 3
        )
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{key}: each edge is [i, j] or [i, j, weight], such as [[0, 1], [1, 2]].") from None
    return EdgeList(padded[:, :2], np.tile(padded[:, 2], (len(species), 1)))


def from_matrix(key: str, matrix: Any, species: Sequence[str]) -> EdgeList:
    """A symmetric SciPy sparse matrix of weights."""
    from scipy import sparse

    if matrix.shape[0] != matrix.shape[-1] or matrix.ndim != 2 or matrix.shape[0] > input_limits.PATCHES:
        raise InputError(
            f"{key}: expected a square matrix of up to {input_limits.PATCHES:,} rows; found {matrix.shape}."
        )
    matrix = sparse.csr_array(matrix, dtype=float)
    if (matrix != matrix.T).nnz:
        raise InputError(f"{key}: the matrix is not symmetric. Edges are undirected; use A + A.T.")
    upper = sparse.triu(matrix).tocoo()
    ends = np.stack([upper.row, upper.col], axis=1)
    return EdgeList(ends, np.tile(upper.data, (len(species), 1)), matrix.shape[0])


def _from_table(key: str, path: Path, species: Sequence[str]) -> EdgeList:
    table = read_table(key, path)
    if table.header is None:
        if table.width not in (2, 3):
            table.fail(f"found {table.width} columns; expected source, target and, optionally, weight.")
        return from_rows(key, np.stack([table.numbers(i) for i in range(table.width)], axis=1), species)
    own = [table.find([name, f"weight_{name}"]) for name in species]
    source, target, shared = table.find(_SOURCE), table.find(_TARGET), table.find(["weight", "w"])
    if source is None or target is None:
        source, target = 0, 1
    if table.width < 2 or {source, target} & {shared}:
        table.fail("expected the columns 'source' and 'target'.")
    own = [None if column in (source, target) else column for column in own]
    for column, heading in enumerate(table.header):
        if column in (source, target, shared, *own):
            continue
        # Remarks do no harm, but numbers under an unknown heading may be weights with a misspelt name.
        if any(re.match(r"[-+.]?[0-9]", cell) for cell in table.texts(column)):
            table.fail(f"unknown column '{heading}'. {nearest(heading, ['weight', *species])}")
    default = np.ones(len(table.rows)) if shared is None else table.numbers(shared)
    weights = [default if column is None else table.numbers(column) for column in own]
    return EdgeList(np.stack([table.numbers(source), table.numbers(target)], axis=1), np.array(weights))


def from_file(key: str, path: Path, species: Sequence[str]) -> EdgeList:
    suffix = path.suffix.lower()
    if suffix in TABLES:
        return _from_table(key, path, species)
    if suffix == ".npy":
        return from_rows(key, read_array(key, path), species)
    if suffix != ".npz":
        raise InputError(f"{key}: '{path}' is of no known type. Use one of {', '.join(SUFFIXES)}.")
    from scipy import sparse

    check_file(key, path, input_limits.DATA_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > input_limits.DATA_BYTES:
                raise ValueError(f"it unpacks to more than {input_limits.DATA_BYTES:,} bytes")
        matrix = sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise InputError(f"{key}: '{path}' is not a matrix from scipy.sparse.save_npz: {error}.") from None
    return from_matrix(key, matrix, species)
