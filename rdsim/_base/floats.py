"""Limits of floating-point numbers."""

# Divisors and arguments of logarithms are raised to this, which leaves a little room above underflow.
TINY = 1e-300
