"""Operators for models with auxiliary fields, constraints or a growing domain. Each wraps a plain operator."""
