"""Interval arithmetic on a model's terms: what they can do between two times, or within a cell."""

from rdsim._enclosure.intervals import Enclosure, Interval
from rdsim._enclosure.tracing import Traced, trace_expressions, trace_model

__all__ = ["Enclosure", "Interval", "Traced", "trace_expressions", "trace_model"]
