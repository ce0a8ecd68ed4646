"""The text of a case, to the page and back. It goes through the parser of case files, and can name no file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rdsim._base.errors import InputError
from rdsim._output import typesetting
from rdsim._problem.case import Case, load_case
from rdsim._problem.case.values import is_data
from rdsim._problem.expression import normalise
from rdsim._problem.readers.maps import names_file
from rdsim._problem.readers.text import as_number
from rdsim._solve.initial import initial_state

_TABLES = (*typesetting.SECTIONS, "parameters", "initial")
# In a case, text under these keys is the name of a file, however it ends.
_FILE_KEYS = ("file", "edges")


def entries(case: Case) -> list[dict[str, Any]]:
    """Each has its table, its name, its text or None for data, and its MathML."""
    sections = case.sections
    declared, found = typesetting.declared_names(sections), []
    for table in _TABLES:
        for name, value in sections.get(table, {}).items():
            text = None if is_data(value) else str(value)
            markup = typesetting.equation(table, name, "(data)" if text is None else text, declared)
            found.append(
                {
                    "table": table,
                    "name": name,
                    "text": text,
                    "math": markup,
                    "symbol": typesetting.symbol(name),
                }
            )
    return found


def _value(table: str, name: str, text: str | None, old: Mapping[str, Any]) -> Any:
    key = f"{table}.{name:.80}"
    if text is None:
        if name not in old:
            raise InputError(f"{key}: expected a number or an expression.")
        return old[name]
    number = as_number(text)
    if names_file(text) or (normalise(name).strip() in _FILE_KEYS and (number is None or table == "initial")):
        raise InputError(f"{key}: the page cannot name files. Put that in the case file.")
    return text if number is None else number


def edited(case: Case, tables: Mapping[Any, Mapping[str, str | None]]) -> Case:
    sections = case.sections
    if "model" in sections and (tables.get("equations") or tables.get("constraints")):
        raise InputError("equations: this model is given as Python functions, which the page cannot change.")
    for table, texts in tables.items():
        old = sections.get(table, {})
        sections[table] = {name: _value(table, name, text, old) for name, text in texts.items()}
    typed = (name for table in ("equations", "constraints") for name in sections.get(table, {}))
    gone = set() if "model" in sections else set(case.species) - {normalise(name).strip() for name in typed}
    for table in ("initial", "boundary"):
        sections[table] = {name: value for name, value in sections.get(table, {}).items() if name not in gone}
    if "densities" in sections:
        sections["densities"] = [name for name in sections["densities"] if name not in gone]
    return load_case(sections)


def carried_over(old: Case, state: np.ndarray, new: Case) -> np.ndarray:
    """The state of the new case: the old one, with any new species as [initial] gives it."""
    fields = dict(zip(old.species, state, strict=True))
    if not fields.keys() >= set(new.species):
        fields = dict(zip(new.species, initial_state(new), strict=True)) | fields
    return np.stack([fields[name] for name in new.species])
