"""Results as tables for a terminal or a notebook, and as JSON."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import Any


def html_table(rows: Sequence[Sequence[Any]], header: bool = True) -> str:
    """A table with no header holds sentences, which read better from the left."""
    style = "" if header else " style='text-align:left'"

    def row(cells: Sequence[Any], tag: str) -> str:
        texts = (html.escape(str(cell)) for cell in cells)
        return "<tr>" + "".join(f"<{tag}{style}>{text}</{tag}>" for text in texts) + "</tr>"

    body = "".join(row(cells, "th" if header and not i else "td") for i, cells in enumerate(rows))
    return f"<table>{body}</table>"


def text_table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def strict_json(value: object) -> Any:
    """Strict JSON has no NaN or infinity: they become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
