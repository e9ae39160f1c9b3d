"""Checking that a dissipation removes energy, and noticing an operator that does."""

from collections.abc import Callable
from itertools import islice

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from ufl import Form

from ..backend.assembly import Parameters
from ..backend.vectors import components, read, summed, write
from ..symbolic.forms import depends_on
from .lanczos import lanczos
from .probes import TOLERANCE, Probe, asymmetry, by_component, random_generator, trial_states

_LANCZOS_STEPS = 40  # enough for the ends of a spectrum, at a cost that is not noticed
_NEGATIVE = 1e-9  # of the largest eigenvalue: above the round-off of Lanczos' method
_NEGATIVE_WITH_U = 1e-3  # A mobility such as c(1 − c) dips below zero where c overshoots.
_CANCELLED = 1e-12  # of two terms, whose sum is then round-off
_ONE_SIGNED = 1e-3  # of the other end of a spectrum; this only chooses the advice in a message


def check_dissipation(form: Form, u: Function, free: np.ndarray, parameters: Parameters) -> None:
    """Raise if r is not symmetric, or is seen to be negative at the present u."""
    space = u.function_space()
    probe = Probe(form, u, free, parameters)
    varies = depends_on(form, u)
    errors = []
    for state in trial_states(u) if varies else [read(u)]:
        write(probe.state, state)
        errors.append(asymmetry(probe, space))
    if not np.isfinite(errors).any():
        raise ValueError(
            "The dissipation is not finite. Check its coefficients, and set u before this call if "
            "it divides by u."
        )
    if (error := np.nanmax(errors)) > TOLERANCE:
        raise ValueError(
            f"The dissipation is not symmetric: r(μ, v) − r(v, μ) is {error:.2g} of the size of r. "
            "Keep (r(μ, v) + r(v, μ))/2 as the dissipation, and subtract the rest from the "
            "operator."
        )
    write(probe.state, read(u))
    lowest, highest = spectrum(probe, space)
    if lowest < -(_NEGATIVE_WITH_U if varies else _NEGATIVE) * abs(highest):
        raise ValueError(
            "The dissipation is negative: r(μ, μ) < 0 for some μ, so it would feed energy in. It "
            "enters the equation as −r(μ, v): write damping as gamma*mu*v*dx with gamma ≥ 0 "
            "everywhere, and a gain as a source."
        )


def definite_sign(probe: Probe, space: WithGeometry) -> int:
    """1 or −1 if the symmetric part of a form has that sign throughout, and otherwise 0."""

    def symmetric(x: np.ndarray) -> np.ndarray:
        forward = probe(x)
        backward = probe(x, transposed=True)
        # What is left of a skew part is round-off.
        both = forward + backward
        return np.where(abs(both) > _CANCELLED * (abs(forward) + abs(backward)), both, 0)

    lowest, highest = spectrum(symmetric, space)
    return int(lowest > -_ONE_SIGNED * highest) - int(highest < -_ONE_SIGNED * lowest)


def spectrum(apply: Callable[[np.ndarray], np.ndarray], space: WithGeometry) -> tuple[float, float]:
    """Inner bounds of a symmetric matrix's eigenvalues, with its diagonal blocks scaled to 1."""
    comm = space.comm
    size = read(Function(space)).size
    noise = random_generator(space).standard_normal(size)
    scales = np.ones(size)
    for part, x in zip(components(space), by_component(noise, space), strict=True):
        image = apply(x)[part.dofs]
        squares = summed(comm, [image @ image, x @ x])
        scales[part.dofs] = (squares[1] / squares[0]) ** 0.25 if squares[0] > 0 else 1
    steps = lanczos(comm, noise, lambda x: scales * apply(scales * x))
    try:
        *_, last = islice(steps, _LANCZOS_STEPS)
    except FloatingPointError:
        return 0, 0
    values = last.ritz_values()
    return values[0], values[-1]
