"""Delimited tables as spreadsheets save them.

The delimiter, a decimal comma, title lines and a header are detected. What cannot be told is refused.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NoReturn

import numpy as np

from rdsim._base import input_limits
from rdsim._base.errors import InputError
from rdsim._problem.readers.dates import is_date
from rdsim._problem.readers.text import as_number, read_text
from rdsim._problem.readers.workbooks import read_sheet

MISSING = frozenset(["", "na", "n/a", "nan", "#n/a", "null"])
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 could be a thousand and more.

Row = tuple[int, list[str]]


def _is_numeric(cell: str) -> bool:
    return as_number(cell.replace(",", ".")) is not None


@dataclass
class Table:
    key: str
    path: Path
    delimiter: str
    header: list[str] | None
    rows: list[Row]  # Each has its line number and cells, and all are of one width.

    @property
    def width(self) -> int:
        return len(self.rows[0][1])

    def fail(self, problem: str, line: int | None = None) -> NoReturn:
        raise InputError(f"{self.key}: '{self.path}'{f', line {line}' if line else ''}: {problem}")

    def find(self, names: Sequence[str]) -> int | None:
        """The column with one of these headings: the exact spelling if there is one, else in any case."""
        for fold in (str, str.casefold):
            found = [i for i, heading in enumerate(self.header or []) if fold(heading) in map(fold, names)]
            if len(found) > 1:
                self.fail(f"more than one column could be '{names[0]}'. Keep one.")
            if found:
                return found[0]
        return None

    def texts(self, column: int) -> list[str]:
        return [cells[column] for _, cells in self.rows]

    @cached_property
    def _check_decimal_marks(self) -> None:
        marked = [(n, cell) for n, cells in self.rows for cell in cells if "," in cell and _is_numeric(cell)]
        if not marked:
            return
        line, example = marked[0]
        if any("." in cell and _is_numeric(cell) for _, cells in self.rows for cell in cells):
            self.fail(f"'{example}' has a comma, and other numbers a point. Use one decimal mark.", line)
        if self.delimiter != ";" and all(_GROUPED.fullmatch(cell) for _, cell in marked):
            self.fail(
                f"the comma in '{example}' could mark decimals or thousands. Use a decimal point.", line
            )

    def numbers(self, column: int, allow_missing: bool = False) -> np.ndarray:
        """One column's values. Missing ones are NaN, or an error."""
        _ = self._check_decimal_marks
        values = np.empty(len(self.rows))
        for index, (line, cells) in enumerate(self.rows):
            value = as_number(cells[column].replace(",", "."))
            if value is None and not (allow_missing and cells[column].casefold() in MISSING):
                self.fail(f"column {column + 1} holds {cells[column][:40]!r}, which is not a number.", line)
            values[index] = np.nan if value is None else value
        return values


def _split(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        numbered = [(number, line.split()) for number, line in enumerate(text.split("\n"), 1)]
    else:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        numbered = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [(number, cells) for number, cells in numbered if any(cells) and not _is_comment(cells[0])]


def _is_comment(cell: str) -> bool:
    """A spreadsheet's #N/A or #DIV/0! is a cell, not a comment."""
    return cell.startswith("#") and not re.match(r"#(N/A|[A-Z/0]+[!?]|##+$)", cell)


def _delimiter(text: str) -> str:
    """Judged by the last lines, which hold data rather than a title."""
    lines = [line for line in text.split("\n") if re.search("[0-9]", line) and not _is_comment(line.strip())]
    sample = [re.sub('"[^"]*"', "", line) for line in lines[-50:]]
    for delimiter in ";\t|,":
        if 2 * sum(delimiter in line for line in sample) >= max(len(sample), 1):
            return delimiter
    return " " if 2 * sum(len(line.split()) > 1 for line in sample) > len(sample) else ";"


def _cells(key: str, path: Path) -> tuple[Table, list[Row]]:
    """A table with no rows yet, and all rows of its file."""
    if path.suffix.lower() == ".xlsx":
        return Table(key, path, ";", None, []), read_sheet(key, path)
    text = read_text(key, path, input_limits.TABLE_BYTES)
    hint = re.match(r'"?sep=(.)"?\n', text)
    delimiter = hint[1] if hint else _delimiter(text)
    table = Table(key, path, delimiter, None, [])
    try:
        rows = _split("\n" + text[hint.end() :] if hint else text, delimiter)
    except (csv.Error, ValueError) as error:
        table.fail(f"not a readable table ({error}).")
    return table, rows


def read_table(key: str, path: Path) -> Table:
    table, rows = _cells(key, path)

    def is_data(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell.casefold() not in MISSING]
        numeric = sum(_is_numeric(cell) or is_date(cell) for cell in filled)
        return any(cells) if not filled else 2 * numeric > len(filled) or numeric >= 2

    start = next((index for index, (_, cells) in enumerate(rows) if is_data(cells)), None)
    if start is None:
        table.fail("no rows of numbers were found.")
    before, body = rows[:start], rows[start:]
    # Columns that are empty throughout are padding, unless the line above gives them a heading.
    spanning = body + [row for row in before[-1:] if len(row[1]) == len(body[0][1]) and all(row[1][-2:])]
    used = sorted({i for _, cells in spanning for i, cell in enumerate(cells) if cell})
    first, stop = used[0], used[-1] + 1
    usual = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    for line, cells in body:
        if len(cells) < min(stop, usual) or any(cells[usual:]):
            table.fail(f"found {len(cells)} cells where other rows have {usual}.", line)
    table.rows = [(line, cells[first:stop]) for line, cells in body]
    if before:
        line, headings = before[-1][0], before[-1][1][first:stop]
        if len(headings) == table.width and sum(map(bool, headings)) >= max(
            table.width - 1, min(table.width, 2)
        ):
            if any(map(_is_numeric, headings)):
                table.fail("this line mixes numbers and text, so it is neither a header nor data.", line)
            table.header = headings
    return table
