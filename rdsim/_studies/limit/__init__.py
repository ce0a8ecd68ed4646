"""Fast-reaction limits: how a fast system approaches its limit as ε → 0."""

from rdsim._studies.limit.study import limit

__all__ = ["limit"]
