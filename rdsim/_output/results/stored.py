"""The case behind a result."""

from typing import TYPE_CHECKING, Any

from rdsim._base.errors import InputError, collect_warnings

if TYPE_CHECKING:
    import xarray as xr

    from rdsim._problem.case import Case


def chosen_values(dataset: "xr.Dataset") -> dict[str, Any]:
    """The swept parameters that a selection has narrowed to one value."""
    swept = dataset.attrs.get("swept", ())
    return {
        name: dataset[name].item() for name in swept if name in dataset.coords and name not in dataset.dims
    }


def stored_document(dataset: "xr.Dataset") -> dict[str, Any]:
    document, values = dict(dataset.attrs.get("case", {})), chosen_values(dataset)
    if dataset.attrs.get("seed_axis") in values:
        document["solver"] = {**document["solver"], "seed": values.pop(dataset.attrs["seed_axis"])}
    return {**document, "parameters": {**document["parameters"], **values}} if values else document


def stored_case(dataset: "xr.Dataset") -> "Case":
    """Raises `InputError`, with a reason that suits a caption, if the result does not hold all of its case."""
    from rdsim._problem.case import load_case

    document = stored_document(dataset)
    if "equations" not in document:
        raise InputError("the model was given as Python functions, which a result does not store")
    try:
        with collect_warnings([]):  # The run has given them already.
            return load_case(document)
    except InputError as error:
        raise InputError(
            f"the case cannot be rebuilt ({str(error).split('. ')[0].rstrip('.'):.160})"
        ) from None
