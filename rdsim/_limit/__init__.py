"""Fast-reaction limits: how a fast system approaches its limit as ε → 0."""

from rdsim._limit.study import LimitStudy, limit

__all__ = ["LimitStudy", "limit"]
