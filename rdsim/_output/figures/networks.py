"""Scenes for networks: the graph itself if it is small, and the spread of values if it is large."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import Colormap

from rdsim._output.figures.canvas import literal
from rdsim._output.figures.scene import Scene
from rdsim._output.figures.styling import LINE, along, coloured, norm
from rdsim._output.results.scales import Scale
from rdsim._output.results.series import Series, spread

# A network is drawn as a graph up to the first size. Up to the second, each patch has a line of its own.
DRAWN_PATCHES, _NAMED_PATCHES = 300, 10
# Patches are taken to be at least this far apart, so that the pull between them is finite.
_COINCIDENT = 1e-9


def graph_layout(patches: int, edges: np.ndarray) -> np.ndarray:
    """Positions [patch, 2] within [−1, 1], whose distances follow those along edges (stress majorisation).

    NetworkX has such a layout, but would be a dependency for these few lines alone.
    """
    from scipy.sparse.csgraph import shortest_path

    if patches <= 2:
        return np.array([[-0.6, 0.0], [0.6, 0.0]] if patches == 2 else [[0.0, 0.0]])
    adjacency = np.zeros((patches, patches))
    adjacency[edges[:, 0], edges[:, 1]] = 1
    hops = shortest_path(adjacency, directed=False)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centring = np.eye(patches) - 1 / patches
    sizes, directions = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    places = directions[:, :-3:-1] * np.sqrt(sizes[:-3:-1].clip(0))[None]
    places += np.random.default_rng(0).normal(0, 0.05, places.shape)  # This parts patches that coincide.
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(60):
        pull = weights * hops / np.linalg.norm(places[:, None] - places[None], axis=2).clip(_COINCIDENT)
        places = inverse @ (pull.sum(axis=1, keepdims=True) * places - pull @ places)
    places -= (places.max(axis=0) + places.min(axis=0)) / 2
    return places / np.abs(places).max()


class Graph(NamedTuple):
    places: np.ndarray
    edges: np.ndarray


def drawn_graph(series: Series) -> Graph | None:
    """None unless the result is the whole of a small network."""
    if series.axes != ("patch",) or series.dataset.attrs.get("edges") is None:
        return None
    (patches,), edges = series.shape, np.array(series.dataset.attrs["edges"], int).reshape(-1, 2)
    whole = np.array_equal(series.centres("patch"), np.arange(patches))
    return (
        Graph(graph_layout(patches, edges), edges)
        if whole and edges.max(initial=0) < patches <= DRAWN_PATCHES
        else None
    )


def draw_graph(axes: Axes, graph: Graph, scale: Scale, colours: Colormap) -> PathCollection:
    """Returns the patches, which are yet to be given their values."""
    places, edges = graph
    axes.add_collection(LineCollection(list(places[edges]), colors="0.65", linewidths=0.8, zorder=1))
    size = min(520, 5000 / len(places))
    nodes = axes.scatter(
        places[:, 0],
        places[:, 1],
        size,
        np.zeros(len(places)),
        cmap=colours,
        norm=norm(scale),
        zorder=2,
    )
    for patch, place in enumerate(places if len(places) <= 20 else ()):
        axes.annotate(
            str(patch), place, (0, size**0.5 / 2 + 3), textcoords="offset points", ha="center", size=8
        )
    axes.set(xlim=(-1.25, 1.25), ylim=(-1.25, 1.3))
    axes.set_axis_off()
    return nodes


def _graph(scene: Scene, axes: Axes, i: int, graph: Graph) -> None:
    scale = scene.series.scales[i]
    nodes = draw_graph(axes, graph, scale, scene.colours)
    scene.follow(nodes, lambda frame, t: nodes.set_array(coloured(frame[i], scale)))
    scene.colour_bar(axes, scale)


def _ranked(scene: Scene, axes: Axes, i: int) -> None:
    ranks = spread(scene.series.shape[0], 1000)
    (line,) = axes.plot(ranks, np.zeros(len(ranks)), color=LINE)
    scene.follow(line, lambda frame, t: line.set_ydata(np.sort(frame[i])[ranks]))
    axes.set(xlabel="patches, in order of value", **along("y", scene.series.scales[i]))


def _bands(axes: Axes, times: np.ndarray, quantiles: np.ndarray) -> None:
    axes.fill_between(times, quantiles[0], quantiles[4], color=LINE, alpha=0.15, linewidth=0, label="all")
    axes.fill_between(
        times, quantiles[1], quantiles[3], color=LINE, alpha=0.35, linewidth=0, label="middle half"
    )
    axes.plot(times, quantiles[2], color=LINE, label="median")
    axes.legend(fontsize=8)


def network(series: Series, index: int | None) -> Scene:
    (patches,), graph = series.shape, drawn_graph(series)
    drawn = graph is not None
    sizes = [(2.9, 2.9), (4.2, 2.9)] if drawn else [(3.0, 2.5)] * 3
    scene = Scene(series, len(series.species), sizes, index is None)
    times, shown, history = series.history(4000 if patches <= _NAMED_PATCHES else 400, 600)
    if not drawn:
        blocks = series.blocks(spread(len(series.times), len(times)))
        quantiles = np.concatenate(
            [np.quantile(block, np.linspace(0, 1, 5), axis=2) for block in blocks], axis=1
        )
    for i, panels in enumerate(scene.panels):
        if graph is not None:
            _graph(scene, panels[0], i, graph)
        else:
            _ranked(scene, panels[0], i)
            _bands(panels[2], times, quantiles[:, :, i])
            panels[2].set(**along("y", series.scales[i]))
            scene.add_cursor(panels[2])
        if patches <= _NAMED_PATCHES:
            panels[1].plot(times, history[i], linewidth=1.1, label=[str(patch) for patch in shown])
            panels[1].legend(
                title="patch", fontsize=8, loc="upper left", bbox_to_anchor=(1, 1), frameon=False
            )
            panels[1].set(**along("y", series.scales[i]))
            scene.add_cursor(panels[1])
        else:
            scene.add_history(panels[1], times, shown.astype(float), history[i], series.scales[i])
            panels[1].set_xlabel(
                "patch" if len(shown) == patches else f"patch ({len(shown)} of {patches:,} shown)"
            )
            panels[1].locator_params(axis="x", nbins=4, integer=True)
        for axes in panels:
            axes.set_title(literal(series.species[i]))
    return scene
