"""A fast system and its limit, as the [limit] section of a case declares them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rdsim._base.errors import InputError, nearest
from rdsim._problem.case import Case
from rdsim._problem.case.values import fill_outside
from rdsim._problem.expression import Evaluator, Node, normalise
from rdsim._solve.history import history_formulas

# A projection must keep the reduced species to this, which single precision can.
_PRESERVED = 1e-5


def _parse(case: Case, key: str, text: Any) -> Node:
    return case.scope.pointwise(key, text, {*case.species, *case.values, *case.domain.axes, "t"})


def _parse_map(key: str, given: Mapping[str, Any], source: Case, target: Case) -> list[Node]:
    """An expression over the source's species for each of the target's. A shared species maps to itself."""
    table = {species: species for species in target.species if species in source.species}
    table |= {normalise(species): text for species, text in given.items()}
    for species in table.keys() - set(target.species):
        raise InputError(f"{key}.{species}: no such species. {nearest(species, target.species)}")
    if missing := [species for species in target.species if species not in table]:
        raise InputError(
            f"{key}: give an expression in {', '.join(source.species)} for {', '.join(missing)}."
        )
    return [_parse(source, f"{key}.{species}", table[species]) for species in target.species]


def fields(case: Case, nodes: Sequence[Node], state: Any, t: float) -> np.ndarray:
    """Expressions evaluated on a state of the case, [expression, *cells]."""
    named = zip(
        (*case.species, *case.domain.axes),
        (*np.asarray(state), *case.domain.centres({**case.parameters, "t": t})),
        strict=True,
    )
    evaluate = Evaluator({**case.values, **dict(named), "t": t})
    return np.stack([np.broadcast_to(evaluate(node), case.domain.shape) for node in nodes])


def squared_norm(case: Case, values: np.ndarray, t: float | None = None) -> float:
    """∫ Σ values² over the domain; a plain sum over patches. A growing domain is taken at t, by default the end."""
    volumes = case.domain.volumes({**case.parameters, "t": case.times[-1] if t is None else t})
    return float(np.sum(volumes * np.square(values).sum(axis=0), where=case.mask is None or case.mask))


class Pair:
    def __init__(self, case: Case) -> None:
        declared = case.limit
        if declared is None or (declared.model is None) == (not declared.equations):
            raise InputError(
                "limit: the case needs a [limit] section with either model or equations, and a map and a residual. "
                '`rdsim.load_case("searching-handling").to_toml()` shows one.'
            )
        if not declared.residual:
            raise InputError("limit.residual: give the expression that the fast reaction drives to zero.")
        self.parameter = normalise(declared.parameter)
        self.fast = case = case.freed([self.parameter], "limit.parameter")
        model = {"model": declared.model} if declared.model else {"equations": declared.equations}
        sections = {
            "constraints": declared.constraints,
            "parameters": declared.parameters,
            "definitions": declared.definitions,
            "boundary": declared.boundary,
            "events": declared.events,
        }
        try:
            self.slow = case.sibling(**model, **sections)
        except InputError as error:
            raise InputError(f"limit.{error}") from None
        if self.parameter in self.slow.inputs:
            raise InputError(f"limit.equations: the limit cannot depend on '{self.parameter}'.")
        if case.walls and not self.slow.walls:
            raise InputError("limit.boundary: the fast system has a [boundary], so its limit needs one too.")
        if case.fields("white_noise") or self.slow.fields("white_noise"):
            raise InputError(
                "limit: the two systems cannot be compared with white_noise(). Leave the noise out."
            )
        if any(history_formulas(case)):
            raise InputError(
                "limit: the two systems can only be compared from a constant history. Remove t from [initial]."
            )
        if case.events and not self.slow.events:
            raise InputError("limit.events: the fast system has [[events]], so its limit needs them too.")
        self.map = _parse_map("limit.map", declared.map, case, self.slow)
        texts = [declared.residual] if isinstance(declared.residual, str) else declared.residual
        self.residual = [_parse(case, "limit.residual", text) for text in texts]
        self._manifold = declared.manifold

    def reduce(self, fast: Case, state: np.ndarray) -> np.ndarray:
        """The limit's initial state that goes with this one of the fast system."""
        return _checked("limit.map", fast, fields(fast, self.map, state, fast.times[0]))

    def project(self, fast: Case, state: np.ndarray) -> np.ndarray:
        """The state on the slow manifold that has the same reduced variables."""
        reduced = self.reduce(fast, state)
        lift = _parse_map("limit.manifold", self._manifold, self.slow, fast)
        projected = _checked("limit.manifold", fast, fields(self.slow, lift, reduced, fast.times[0]))
        if not np.allclose(
            self.reduce(fast, projected), reduced, rtol=_PRESERVED, atol=_PRESERVED * np.abs(reduced).max()
        ):
            raise InputError(
                "limit.manifold: limit.map does not take this state back to the reduced variables."
            )
        return projected


def _checked(key: str, case: Case, state: np.ndarray) -> np.ndarray:
    filled = np.stack([fill_outside(key, field, case.mask) for field in state])
    return case.domain.with_rim(filled).astype(case.solver.dtype)  # type: ignore[no-any-return]
