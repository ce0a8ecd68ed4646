"""Auxiliary fields: what an equation needs beyond the state here and now.

Each is computed before an evaluation, and reaches the pointwise functions under its name, as a map does.
"""

from dataclasses import dataclass, field
from typing import Literal

from rdsim._problem.expression import ONE, ZERO, Node

Kind = Literal["delay", "integral", "mean", "convolve", "white_noise", "slope", "spread"]
DERIVATIVES = ("slope", "spread")
TOTALS = ("integral", "mean")
# The names of fields start with this. No user's name can contain a space.
PREFIX = "field "


@dataclass(frozen=True)
class Field:
    """An operation on `operand`, a pointwise expression that may use earlier fields.

    A "slope" is the derivative along its one axis. A "spread" is Σ ∂(coefficient · ∂ operand) over its `axes`, or if it
    has none, over all directions or along the edges of a network.
    """

    kind: Kind
    operand: Node = ZERO
    coefficient: Node = ONE
    axes: tuple[int, ...] = ()
    lag: Node = ZERO
    kernel: Node = ZERO
    outside: Node | None = (
        None  # A convolution sees this value beyond the walls. Without one it sees mirror images.
    )
    label: str = ""  # It tells one white noise from another.
    name: str = ""
    key: str = field(default="", compare=False)  # This is where the case first uses it.

    @property
    def names(self) -> frozenset[str]:
        """Of what it is computed from, cell by cell."""
        return self.operand.names | self.coefficient.names

    @property
    def mass_name(self) -> str:
        """Of the factor by which an integral or a convolution multiplies a uniform operand."""
        return f"mass of {self.name}"
