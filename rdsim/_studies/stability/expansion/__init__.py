"""Weakly nonlinear theory: the equations about a uniform state, to third order in the amplitude of some waves."""
