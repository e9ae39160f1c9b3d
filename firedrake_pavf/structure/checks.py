"""Checking that the operator is skew and the mass form an inner product."""

from contextlib import suppress

import numpy as np
from firedrake import Function, TestFunction, TrialFunction
from ufl import Form

from ..backend.assembly import Parameters
from ..backend.vectors import components, field_slices, norms, on_any_rank, read, summed, write
from ..symbolic.forms import depends_on, differentiate
from .definiteness import definite_sign
from .probes import TOLERANCE, Probe, asymmetry, blocks, random_generator, ratio, trial_states

# By the sign of the symmetric part.
_NOT_SKEW = {
    -1: "Its symmetric part only removes energy, as damping does. Move those terms to "
    "dissipation=, with their sign reversed: the equation has b(μ, v) − r(μ, v). For advection "
    "that part is a term on the outflow boundary: keep (b(μ, v) − b(v, μ))/2 as the skew operator, "
    "and add dot(a, n)/2*mu*v*ds there to the dissipation.",
    1: "Its symmetric part only feeds energy in. Check the signs. If it is meant as damping, move "
    "those terms to dissipation=: the equation has b(μ, v) − r(μ, v).",
    0: "The usual reason is a boundary term: mu.dx(0)*v*dx is skew only on a periodic mesh or with "
    "Dirichlet conditions. Pass bcs=, check the signs, or use the skew part "
    "(b(μ, v) − b(v, μ))/2.",
}
_NO_MASS = 1e-14  # of a rough field's: the round-off of a constant's, if there are only derivatives


def _round_off(
    errors: np.ndarray,
    sizes: np.ndarray,
    H: Form,
    u: Function,
    free: np.ndarray,
    options: Parameters,
) -> np.ndarray:
    """Which errors, by state and block, are round-off though their own block is no larger.

    A block may be mere round-off, as on the diagonal of Q J Qᵀ, or small only in its units. The
    Hessian of H tells which: it turns every block into a frequency. Where it has no curvature, the
    scale is the largest block between the same two fields, in any of the states.
    """
    space = u.function_space()
    scales = np.zeros(errors.shape[-1])
    hessian = differentiate(differentiate(H, u, TestFunction(space)), u, TrialFunction(space))
    if not hessian.empty():
        stiffness = Probe(hessian, u, free, options)
        write(stiffness.state, trial_states(u)[1] if depends_on(hessian, u) else read(u))
        scales = np.nan_to_num(np.sqrt(np.diag(blocks(stiffness, space, 1)[1])), posinf=0)
    weights = np.outer(scales, scales)
    fastest = (weights * sizes).max(axis=-1)
    is_slow = weights * errors <= TOLERANCE * np.maximum(fastest[:, None], fastest[..., None])
    ends = np.cumsum([field.value_size for field in space])
    fields = np.searchsorted(ends, [part.values.start for part in components(space)], "right")
    largest = np.zeros((len(ends), len(ends)))
    pairs = np.ix_(fields, fields)
    np.maximum.at(largest, pairs, np.nan_to_num(sizes, posinf=0).max(axis=0))
    return np.where(weights > 0, is_slow, errors <= TOLERANCE * largest[pairs])


def check_skew(
    operator: Form, H: Form, u: Function, free: np.ndarray, parameters: Parameters
) -> None:
    """Raise unless b(μ, v) = −b(v, μ) on the unconstrained nodes."""
    probe = Probe(operator, u, free, parameters)
    found = []
    states = trial_states(u) if depends_on(operator, u) else [read(u)]
    for state in states:
        write(probe.state, state)
        found.append(blocks(probe, u.function_space(), -1))
    asymmetries, sizes = map(np.array, zip(*found, strict=True))
    relative = ratio(asymmetries, sizes)
    if relative.shape[-1] > 1 and (relative > TOLERANCE).any():
        with np.errstate(invalid="ignore"):
            relative[_round_off(asymmetries, sizes, H, u, free, parameters)] = 0
    errors = relative.max(axis=(1, 2))
    if not np.isfinite(errors).any():
        raise ValueError(
            "The operator is not finite. Check its coefficients, and set u before this call if "
            "the operator divides by it."
        )
    if (error := np.nanmax(errors)) > TOLERANCE:
        write(probe.state, states[np.nanargmax(errors)])
        raise ValueError(
            f"The operator is not skew: b(μ, v) + b(v, μ) is {error:.2g} of the size of b, so H "
            f"would not be conserved. {_NOT_SKEW[definite_sign(probe, u.function_space())]}"
        )


def check_mass(mass: Form, u: Function, free: np.ndarray, parameters: Parameters) -> None:
    """Raise unless it is an inner product at some state. The user may yet set u."""
    probe = Probe(mass, u, free, parameters)
    for state in reversed(trial_states(u)) if depends_on(mass, u) else ():
        write(probe.state, state)
        with suppress(ValueError):
            return check_inner_product(probe)
    write(probe.state, read(u))
    return check_inner_product(probe)


def check_inner_product(probe: Probe, where: str = "") -> None:
    """Raise if a mass form is not symmetric, or is seen not to be positive definite."""
    space = probe.state.function_space()
    free = probe.free
    error = asymmetry(probe, space)
    if not np.isfinite(error):
        raise ValueError(f"The mass form is not finite{where}. Check its coefficients.")
    if error > TOLERANCE:
        raise ValueError(
            f"The mass form is not symmetric: m(μ, v) − m(v, μ) is {error:.2g} of the size of m. "
            "It must be an inner product, such as inner(mu, v)*dx."
        )
    noise = random_generator(space).standard_normal(free.size)
    image = probe(noise)
    sizes = [norms(space.comm, x, field_slices(space)) for x in (image, noise * free)]
    absent = np.flatnonzero((sizes[0] == 0) & (sizes[1] > 0)).tolist()
    if 0 < len(absent) < len(space):
        raise ValueError(
            f"The mass form is not positive definite{where}: it leaves out field {absent[0]}. For "
            f"a Lagrange multiplier, which is not in H either, pass multipliers={absent}. If H "
            f"is stationary in the field, pass algebraic={absent}. Otherwise give a mass form "
            "that covers every field."
        )
    indefinite = on_any_rank(space.comm, ((image == 0) & free).any())
    for component in components(space):
        # A constant exposes a form that has only derivatives.
        constant = np.zeros(free.size)
        constant[component.dofs] = free[component.dofs]
        squares = [x @ probe(x) for x in (constant, constant * noise)]
        count, flat, rough = summed(space.comm, [constant.sum(), *squares])
        indefinite |= bool(count and (rough <= 0 or flat <= _NO_MASS * rough))
    if indefinite:
        raise ValueError(
            f"The mass form is not positive definite{where}. It must be an inner product that "
            "covers every field on the whole mesh, such as inner(mu, v)*dx."
        )
