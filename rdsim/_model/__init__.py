"""One equation, defined once: typed or coded models as pointwise functions."""

from rdsim._model.base import AbstractModel, Parameters, Transport
from rdsim._model.coded import CodedModel, Model
from rdsim._model.typed import TypedModel

__all__ = ["AbstractModel", "CodedModel", "Model", "Parameters", "Transport", "TypedModel"]
