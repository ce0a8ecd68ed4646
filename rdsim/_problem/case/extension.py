"""Fields, constraints and growth, checked against the domain and the values of the parameters."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from rdsim._base.errors import InputError
from rdsim._problem.case.declarations import Declarations
from rdsim._problem.expression import Evaluator, evaluate
from rdsim._problem.expression.scope import check_pointwise
from rdsim._problem.geometry import Geometry, Grid
from rdsim._problem.model.base import stack
from rdsim._problem.model.extended import Extended
from rdsim._problem.model.fields import Field
from rdsim._problem.model.kernels import Kernel, kernel_at

# Noise is tried at this many random states. A term is linear in it if it departs from that by less than this share.
_TRIALS, _LINEAR = 32, 1e-9
# A growing domain is looked at this many times, besides those that are saved.
_MOMENTS = 1000
# Masses are kept to this many digits, so that kernels which are normalised give one and the same model.
_DIGITS = 13


def _check_field(field: Field, declared: Declarations, domain: Geometry) -> None:
    key, scalars = field.key, declared.scalars.keys()
    parts = [
        ("a delay", field.lag, scalars, "Delays are constant: use numbers and parameters."),
        ("the value outside in convolve()", field.outside, scalars, "Use a number or a parameter."),
        (
            "the kernel of convolve()",
            field.kernel,
            {*scalars, *domain.axes},
            "It comes first, and depends on the displacement and on parameters: convolve(exp(-x^2), u). Other factors "
            "can stand outside, or in the second argument.",
        ),
    ]
    for role, node, allowed, remedy in parts:
        if node is not None:
            check_pointwise(f"{key}, in {role}", node)
            for used in sorted(node.names - allowed)[:1]:
                raise InputError(
                    f"{key}: {role} depends on {repr(used) if ' ' not in used else 'the state'}. {remedy}"
                )
    if field.kind != "convolve":
        return
    if "point" in field.kernel.kinds:
        raise InputError(f"{key}: point() cannot be a kernel. Use a narrow one, or the species itself.")
    if not domain.dimension:
        raise InputError(f"{key}: convolve() needs a [domain]. On a network, use laplace(…) or mean(…).")
    if domain.curved or domain.grows:
        kind = (
            "a symmetric domain. Use a mask"
            if domain.curved
            else "a growing domain. Use mean(…), or a fixed domain"
        )
        raise InputError(f"{key}: convolve() cannot work in {kind}.")


def _check_constraints(extended: Extended) -> None:
    species = extended.model.species
    constrained = [index for index, is_so in enumerate(extended.constrained) if is_so]
    determined = frozenset().union(*map(extended.used_by, constrained))
    for index in constrained:
        name, used = species[index], extended.used_by(index)
        if name not in determined or used.isdisjoint(species[other] for other in constrained):
            raise InputError(
                f"constraints.{name}: the expression is zero at all times and must determine {name}, but does not "
                f'contain it. Write it as {name} = "… - {name}", or move it to [definitions].'
            )
        if any(field.name in used for field in extended.of("delay", "white_noise")):
            raise InputError(
                f"constraints.{name}: a constraint cannot hold a delay or noise. Give {name} a fast equation instead, "
                f'such as {name} = "(…)/eps".'
            )
    for field in extended.of("delay"):
        if extended.constrained[species.index(field.operand.value)]:
            raise InputError(
                f"{field.key}: {field.operand.value} follows from a constraint, and has no history to delay. Give it a "
                "fast equation instead."
            )


def _check_noise(extended: Extended, declared: Declarations) -> None:
    """A product or a function of white noises has no meaning. Each other field is linear, so it is passed over here."""
    model, generator = extended.model, np.random.default_rng(0)
    varying = (*model.species, *declared.maps, *model.coordinates, "t")
    values = {**declared.scalars, **{name: generator.uniform(0.1, 0.9, _TRIALS) for name in varying}}
    noises = {field.name: generator.normal(size=_TRIALS) for field in extended.of("white_noise")}

    def terms(scale: float) -> list[np.ndarray]:
        known: dict[str, Any] = dict(values)
        for field in extended.fields:
            operand = Evaluator(known)(field.operand) * Evaluator(known)(field.coefficient)
            known[field.name] = scale * noises[field.name] if field.name in noises else operand
        with jax.enable_x64():
            u, x = (
                [jax.numpy.asarray(known[name]) for name in names]
                for names in (model.species, model.coordinates)
            )
            found = model.terms(u, known, x, known["t"])
            products = [[c * g for c, g in transport.taxis] for transport in found.transport]
            return [
                np.asarray(stack(jax.tree.leaves(own), u[0])) for own in zip(*found, products, strict=True)
            ]

    with np.errstate(all="ignore"):
        for name, down, none, up in zip(model.species, *map(terms, (-1, 0, 2)), strict=True):
            bent = np.abs(2 * down - 3 * none + up) > _LINEAR * (np.abs(down) + np.abs(none) + np.abs(up))
            if bent.any() or (np.isfinite(none) & ~np.isfinite(down + up)).any():
                raise InputError(
                    f"equations.{name}: white_noise() must enter linearly, as a term g*white_noise(). For a random "
                    'parameter, add a species such as z = "-z/T + sqrt(2/T)*white_noise()", and use any function of z.'
                )


def extend(declared: Declarations, domain: Geometry) -> Extended | None:
    """None for a model that is local in space and time, on a domain that stands still."""
    if not (declared.fields or any(declared.constrained) or domain.grows):
        return None
    model = declared.model
    if isinstance(domain, Grid) and domain.grows:
        model = model.diluted(domain.dilution, [not is_so for is_so in declared.constrained])
    for field in declared.fields:
        _check_field(field, declared, domain)
    extended = Extended(model, declared.fields, declared.constrained, (*declared.scalars, *declared.maps))
    _check_constraints(extended)
    if extended.of("white_noise"):
        _check_noise(extended, declared)
    return extended


def settings_of_fields(extended: Extended | None) -> frozenset[str]:
    """The parameters of the delays and the kernels."""
    if extended is None:
        return frozenset()
    nodes = (node for field in extended.fields for node in (field.lag, field.kernel, field.outside) if node)
    return frozenset().union(*(node.names for node in nodes)) - {*extended.model.coordinates}


def check_values(
    extended: Extended, domain: Geometry, parameters: Mapping[str, float], times: np.ndarray
) -> None:
    for field in extended.of("delay"):
        if not 0 <= (lag := evaluate(field.lag, parameters)) < math.inf:
            raise InputError(
                f"{field.key}: the delay of {field.operand.value} is {lag:g}. It must be finite and not negative, "
                f"since an equation cannot depend on the future: write {field.operand.value}(t - tau) with tau ≥ 0."
            )
    if domain.grows:
        moments = np.union1d(times, np.linspace(times[0], times[-1], _MOMENTS))
        for axis, (low, high) in zip(domain.axes, domain.extent({**parameters, "t": moments}), strict=True):
            lengths = np.broadcast_to(high - low, moments.shape)
            for index in np.flatnonzero(~((lengths > 0) & (lengths < np.inf)))[:1]:
                raise InputError(
                    f"domain.{axis}: at t = {moments[index]:.6g} the length is {lengths[index]:g}. It must stay "
                    "positive and finite; change the bounds, or stop earlier with time.end."
                )


def kernel_of(field: Field, domain: Geometry, parameters: Mapping[str, float]) -> Kernel:
    return kernel_at(field.key, field.kernel, domain.axes, parameters)


def masses(extended: Extended, domain: Geometry, parameters: Mapping[str, float]) -> dict[str, float]:
    """What the integrals and the convolutions multiply a uniform state by."""
    found = {field.mass_name: domain.volume(parameters) for field in extended.of("integral")}
    found |= {field.mass_name: kernel_of(field, domain, parameters).mass for field in extended.of("convolve")}
    return {name: float(f"{mass:.{_DIGITS}g}") for name, mass in found.items()}
