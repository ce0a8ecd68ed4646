from typing import Any

import click

from rdsim._base.errors import InputError
from rdsim._cli.options import common, emit


@click.command("models")
@click.argument("name", required=False)
@click.option("--toml", "as_toml", is_flag=True, help="Print the model's ready-made case as a case file.")
@common
def command(name: str | None, as_toml: bool, overrides: dict[str, Any], as_json: bool) -> None:
    """List the catalogue, or show one model's equations, parameters and source."""
    from rdsim._problem.catalogue import models

    if name is None:
        if overrides or as_toml:
            raise InputError("--set and --toml apply to one model. Give its name.")
        listed = models()
        lines = [f"{key:<{max(map(len, listed))}}  {text}" for key, text in listed.items()]
        entries = [{"name": key, "description": text} for key, text in listed.items()]
        return emit(as_json, {"models": entries}, "\n".join(lines))

    from rdsim._problem.case import load_case

    case = load_case({"model": name}, overrides)
    document = case.document
    lines = [f"{name}: {document['description']}", ""]
    lines += [f"  ∂{species}/∂t = {text}" for species, text in document["equations"].items()]
    lines += [f"  {defined} = {text}" for defined, text in document.get("definitions", {}).items()]
    lines += [
        "",
        "Parameters: " + ", ".join(f"{key} = {value}" for key, value in document["parameters"].items()),
    ]
    lines += [f"Source: {document['source']}"]
    emit(as_json, {**document, "species": case.species}, case.to_toml() if as_toml else "\n".join(lines))
