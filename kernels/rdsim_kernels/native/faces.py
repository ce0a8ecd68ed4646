"""The fluxes through all the faces of one cell, in terms of what is kept of it and of its neighbours."""

from functools import partial
from typing import Any

import jax

from rdsim_kernels.graph import SPACE, STATE, UNIFORM
from rdsim_kernels.native.writer import Writer


class Faces:
    """`needs` are the values to keep of each cell, without their constant factors. `watched` tells, for some
    of them, the axes along which they decide whether a bound on a flux is idle.
    """

    def __init__(self, writer: Writer, shared: Any) -> None:
        self._writer, self._graph, self._shared = writer, writer.graph, shared
        graph, stencil = self._graph, writer.stencil
        self._fluxes: dict[tuple[int, bool], list[int]] = {}  # by axis, and whether the cells differ steeply
        self.watched: dict[int, set[int]] = {}
        for axis, slot in enumerate(writer.axes):
            if slot < 2 and stencil.shape[axis] == 1:
                continue
            carriers = writer.trace(partial(stencil.carriers, axis), shared)
            gentle = self._trace(partial(stencil.unbounded_face, axis), rounded=False)
            steep = self._trace(partial(stencil.face, axis), rounded=True) if any(carriers) else gentle
            for n, values in enumerate(carriers):
                bare = {graph.split(value)[1] for value in values}
                if not bare:
                    steep[n] = gentle[n]
                elif len(bare) == 1 and graph.nodes[min(bare)].varies & STATE:
                    self.watched.setdefault(min(bare), set()).add(slot)
                else:
                    gentle[n] = steep[n]
            self._fluxes |= {(slot, False): gentle, (slot, True): steep}
        used = graph.needed(list(self._fluxes.values()))
        bare_values = dict.fromkeys(graph.split(value)[1] for value in jax.tree.leaves(shared))
        self.needs = [
            q for q in bare_values if q in self.watched or used & {self._input(q, side) for side in (0, 1)}
        ]

    def _input(self, value: int, side: int) -> int:
        return self._graph.input(f"{value} on side {side}", STATE)

    def _trace(self, face: Any, rounded: bool) -> list[int]:
        """With `rounded`, a factor is applied as it was in the cell, so that terms meant to cancel do."""
        graph = self._graph

        def seen_from(side: int, value: int) -> int:
            if graph.nodes[value].varies <= SPACE:
                return self._writer.on_side(side, value)
            factor, bare = graph.split(value)
            product = graph.apply("mul", factor, self._input(bare, side))
            return graph.apply("copy", product) if rounded else product

        sides = (jax.tree.map(partial(seen_from, side), self._shared) for side in (0, 1))
        return self._writer.or_zero(self._writer.trace(face, *sides))

    def _through(self, slot: int, upper: int, value: int) -> int:
        """A term of a flux at the cell's lower or upper face. What depends on position alone is looked up."""
        graph, writer = self._graph, self._writer
        places = ("CENTRE", f"ABOVE({slot})") if upper else (f"BELOW({slot})", "CENTRE")
        known = {
            self._input(q, side): graph.input(f"q[{place}][{n}]", STATE)
            for n, q in enumerate(self.needs)
            for side, place in enumerate(places)
        }
        for fixed in graph.frontier([value], lambda index: graph.nodes[index].varies == SPACE):
            known[fixed] = graph.input(f"f[{writer.face_static(slot, fixed)}][{upper}]", STATE)
        there = graph.substitute([value], known)[0]
        if writer.stencil.reflecting or writer.stencil.periodic[writer.axes.index(slot)]:
            return there
        return graph.apply("mul", graph.input(f"open[{slot}][{upper}]", STATE), there)

    def add(self, component: int, steep: bool, gain: int, here: int, ahead: int) -> tuple[int, int]:
        """The results of a cell and of the one in the next plane, with `gain` times the fluxes added.

        The flux from the plane before is in `here` already.
        """
        graph, weights = self._graph, self._writer.inputs("weights", 3, UNIFORM)
        for slot in sorted({slot for slot, _ in self._fluxes}, reverse=True):
            scale = graph.apply("mul", gain, weights[slot])
            for factor, value in graph.terms(self._fluxes[slot, steep][component]):
                factor, outflow = graph.apply("mul", scale, factor), self._through(slot, 1, value)
                if slot == 0:
                    ahead = graph.apply("multiply_add", factor, outflow, ahead)
                else:
                    outflow = graph.apply("sub", outflow, self._through(slot, 0, value))
                here = graph.apply("multiply_subtract", factor, outflow, here)
        return here, ahead
