"""What the bifurcation experiments share."""

from typing import Any

import numpy as np


def values(diagram: Any, kind: str, name: str, **like: Any) -> list[float]:
    """The sorted values of a parameter at the points of one kind, such as those with `on="equilibrium"`."""
    points = (point for point in diagram.points if point["kind"] == kind)
    return sorted(point["parameters"][name] for point in points if like.items() <= point.items())


def curves(diagram: Any, kind: str) -> list[np.ndarray]:
    """Each branch of one kind, as [parameter, sample]."""
    return [
        np.array(list(branch["parameters"].values())) for branch in diagram.branches if branch["kind"] == kind
    ]


def check(label: str, found: Any, expected: Any, tolerance: float = 1e-6) -> None:
    print(f"{label}: {np.round(found, 8).tolist()}")
    assert np.shape(found) == np.shape(expected), f"{label}: expected {expected}"
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance, err_msg=label)
