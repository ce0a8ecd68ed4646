"""What a model's fields do to a species where it is zero."""

import numpy as np

from rdsim._problem.case.case import Case
from rdsim._problem.model.fields import DERIVATIVES, Field

# Each question is put at this many random states.
_TRIALS = 16


def _response(case: Case, fields: tuple[Field, ...], alone: bool = False) -> np.ndarray:
    """How each species' reaction changes, where it is zero, as these fields go from zero to one, [species, trial].

    With `alone`, all other species and fields are zero too.
    """
    assert case.extended is not None
    model, generator, count = case.extended.model, np.random.default_rng(0), len(case.species)
    varying = [*case.maps, *case.domain.axes, "t"]
    values = {**case.parameters, **{name: generator.uniform(0.1, 0.9, count * _TRIALS) for name in varying}}
    for field in case.extended.fields:
        still = alone or field.kind in (*DERIVATIVES, "white_noise")
        values[field.name] = generator.uniform(0.1, 0.9, count * _TRIALS) * (not still)
    u = generator.uniform(0.1, 0.9, (count, count, _TRIALS)) * (1 - np.eye(count))[..., None] * (not alone)
    with np.errstate(all="ignore"):
        off, on = (
            model.sample_reactions(
                u.reshape(count, -1), {**values, **{field.name: level for field in fields}}
            )
            for level in (0.0, 1.0)
        )
        return np.nan_to_num(np.einsum("iit->it", (on - off).reshape(u.shape)))


def noise_vanishes(case: Case) -> np.ndarray:
    """For each species, whether its reaction has noise, and has none where the species is zero."""
    vanishes = np.zeros(len(case.species), bool)
    if case.extended is not None:
        noises = case.extended.following(field.name for field in case.fields("white_noise"))
        uses = [any(field.name in names for field in noises) for names in case.extended.dependencies.reaction]
        vanishes = np.array(uses) & ~np.any(
            [_response(case, (field,)).any(axis=1) for field in noises], axis=0
        )
    return vanishes


def shaken_through_zero(case: Case) -> np.ndarray:
    """For each species, whether it has noise that does not vanish with it."""
    if case.extended is None:
        return np.zeros(len(case.species), bool)
    noises = {field.name for field in case.fields("white_noise")}
    return np.array(
        [bool(case.extended.used_by(i) & noises) for i in range(len(case.species))]
    ) & ~noise_vanishes(case)


def signed_by_fields(case: Case) -> frozenset[int]:
    """The species with derivatives above second order, which keep no sign, or that their own past drives down."""
    if case.extended is None:
        return frozenset()
    found = {species for species, order in enumerate(case.extended.orders) if order > 2}
    for species, name in enumerate(case.species):
        own = tuple(field for field in case.fields("delay") if field.operand.value == name)
        found |= {species} if own and (_response(case, own, alone=True)[species] < 0).all() else set()
    return frozenset(found)


def feeding_fields(case: Case) -> tuple[str, ...]:
    """The convolutions by which a species arises where there is none of it, as in dispersal."""
    if case.extended is None:
        return ()
    quiet = {field.name for field in case.extended.without_noise.of("convolve")}
    return tuple(
        field.name
        for field in case.fields("convolve")
        if field.name in quiet and (_response(case, (field,)) > 0).any()
    )
