"""Stencils, transforms and generated kernels. Knows arrays, not cases or ecology. Internal to rdsim."""
