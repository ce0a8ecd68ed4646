"""The log-log plot of a limit study."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes


def draw_orders(axes: Axes, study: Mapping[str, Any]) -> None:
    """`study` has the fields of a `LimitStudy`."""
    order = sorted(range(len(study["eps"])), key=study["eps"].__getitem__)
    eps = [study["eps"][i] for i in order]
    for quantity, marker in (("error", "o"), ("residual", "s")):
        label = f"{quantity}, order {study[f'{quantity}_order']:.2f}"
        (line,) = axes.loglog(eps, [study[quantity][i] for i in order], marker=marker, label=label)
        solver = [study[f"solver_{quantity}"][i] for i in order]
        axes.loglog(
            eps, solver, ":", color=line.get_color(), marker=".", label=f"solver's error in the {quantity}"
        )
    axes.set(xlabel="ε", ylabel="L² norm")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
