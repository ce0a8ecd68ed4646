"""Sums by group, as gathers. A scatter would add atomically on a GPU, and so in another order each time."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

# A round adds up this many terms at a time. Most lattices then need one round, and a hub of a million edges seven.
_WIDTH = 8


def summing_tables(groups: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """For each round, the places of the terms of each partial sum. The place after the last term stands for zero."""
    tables: list[np.ndarray] = []
    while not tables or len(groups) > count:
        sizes, order = np.bincount(groups, minlength=count), np.argsort(groups, kind="stable")
        width = int(np.clip(sizes.max(), 1, _WIDTH))
        parts = np.maximum(-(-sizes // width), 1)
        shifts = (np.cumsum(parts) - parts) * width - (np.cumsum(sizes) - sizes)
        table = np.full(parts.sum() * width, len(groups))
        table[np.arange(len(groups)) + shifts[groups[order]]] = order
        tables.append(table.reshape(-1, width).T)
        groups = np.repeat(np.arange(count), parts)
    return tuple(tables)


def ordered_sums(terms: Array, tables: Sequence[Array]) -> Array:
    for table in tables:
        first, *rest = jnp.append(terms, 0)[table]
        terms = sum(rest, first)
    return terms
