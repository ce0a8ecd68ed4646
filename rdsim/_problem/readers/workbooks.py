"""The first sheet of an Excel workbook that holds anything, as rows of text."""

import datetime
import warnings
import zipfile
from pathlib import Path

from rdsim._base import input_limits
from rdsim._base.errors import InputError, warn
from rdsim._problem.readers.text import check_file


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime | datetime.date):
        return value.isoformat()
    return "" if value is None else str(value).strip()


def read_sheet(key: str, path: Path) -> list[tuple[int, list[str]]]:
    """Each row that is not empty, with its number. Formulas give the values that were saved with them."""
    import openpyxl

    check_file(key, path, input_limits.TABLE_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        if size > input_limits.TABLE_BYTES:
            raise InputError(
                f"{key}: '{path}' unpacks to {size:,} bytes; the limit is {input_limits.TABLE_BYTES:,}."
            )
        # The library warns of styles and extensions, which have no bearing on the values.
        with warnings.catch_warnings(action="ignore"), open(path, "rb") as file:
            sheets = {}
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()
                rows = enumerate((list(map(_text, row)) for row in sheet.iter_rows(values_only=True)), 1)
                if filled := [(number, cells) for number, cells in rows if any(cells)]:
                    sheets[sheet.title] = filled
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in as many ways as it has parts.
        raise InputError(f"{key}: '{path}' is not a readable .xlsx workbook ({error}).") from None
    if len(sheets) > 1:
        warn(f"'{path}' has {len(sheets)} sheets. Only the first, '{next(iter(sheets))}', is read.")
    first = next(iter(sheets.values()), [])
    width = max((len(cells) for _, cells in first), default=0)
    return [(number, cells + [""] * (width - len(cells))) for number, cells in first]
