"""The fluxes through all the faces of one cell, in terms of what is kept of it and of its neighbours."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax

from rdsim_kernels.cpu.writer import Writer
from rdsim_kernels.ir.graph import SPACE, STATE, TIME, UNIFORM


class Faces:
    """`needs` are the values to keep of each cell, without their constant factors. `watched` tells, for some
    of them, the axes along which they decide whether a bound on a flux is idle.
    """

    def __init__(self, writer: Writer, shared: Any) -> None:
        self._writer, self._graph, self._shared = writer, writer.graph, shared
        graph, stencil = self._graph, writer.stencil
        self._span = graph.input("span", STATE)
        # Faces of a wide stencil are too many to store what depends on position alone.
        self._last_fixed = SPACE if len(stencil.stencil_weights) == 1 else TIME
        # Keys are the axis, and whether the cells differ steeply.
        self._fluxes: dict[tuple[int, bool], list[int]] = {}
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
            if graph.nodes[value].varies <= self._last_fixed:
                return self._writer.on_side(side, value)
            factor, bare = graph.split(value)
            product = graph.apply("mul", factor, self._input(bare, side))
            return graph.apply("copy", product) if rounded else product

        sides = (jax.tree.map(partial(seen_from, side), self._shared) for side in (0, 1))
        return self._writer.or_zero(self._writer.trace(face, *sides, self._span))

    def _through(self, slot: int, offset: int, value: int) -> int:
        """A term of the flux between the cell and the one `offset` cells on, from the lower to the upper."""
        graph, writer = self._graph, self._writer
        places = sorted([(0, "CENTRE"), (offset, f"AT({slot}, {offset})")])
        known = {
            self._input(q, side): graph.input(f"q[{place}][{n}]", STATE)
            for n, q in enumerate(self.needs)
            for side, (_, place) in enumerate(places)
        }
        periodic = writer.stencil.periodic[writer.axes.index(slot)]
        known[self._span] = (
            graph.number(abs(offset)) if periodic else graph.input(f"span[AT({slot}, {offset})]", STATE)
        )
        for fixed in graph.frontier([value], lambda index: graph.nodes[index].varies == SPACE):
            known[fixed] = graph.input(f"f[{writer.face_static(slot, fixed)}][{int(offset > 0)}]", STATE)
        return graph.substitute([value], known)[0]

    def add(self, component: int, steep: bool, gain: int, results: Sequence[int]) -> list[int]:
        """The results of a cell and of those in the next planes, with `gain` times its fluxes added.

        The fluxes from earlier planes are in the cell's result already.
        """
        graph, weights, results = self._graph, self._writer.inputs("weights", 3, UNIFORM), list(results)
        slots = sorted({slot for slot, _ in self._fluxes}, reverse=True)
        for slot, (distance, coefficient) in itertools.product(
            slots, enumerate(self._writer.stencil.stencil_weights, 1)
        ):
            scale = graph.apply("mul", graph.apply("mul", gain, weights[slot]), graph.number(coefficient))
            for factor, value in graph.terms(self._fluxes[slot, steep][component]):
                factor, outflow = graph.apply("mul", scale, factor), self._through(slot, distance, value)
                if slot == 0:
                    results[distance] = graph.apply("multiply_add", factor, outflow, results[distance])
                else:
                    outflow = graph.apply("sub", outflow, self._through(slot, -distance, value))
                results[0] = graph.apply("multiply_subtract", factor, outflow, results[0])
        return results
