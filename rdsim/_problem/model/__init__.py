"""One equation, defined once: typed or coded models as pointwise functions."""

from rdsim._problem.model.base import AbstractModel, Parameters, Transport
from rdsim._problem.model.coded import CodedModel, Model
from rdsim._problem.model.typed import TypedModel

__all__ = ["AbstractModel", "CodedModel", "Model", "Parameters", "Transport", "TypedModel"]
