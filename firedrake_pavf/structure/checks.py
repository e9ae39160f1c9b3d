"""Checking that the operator is skew, the dissipation semidefinite and the mass form definite.

Each pair of components is compared with its own size, so that units do not matter.
"""

from contextlib import suppress
from itertools import islice

import numpy as np
from ufl import Form

from .. import roundoff
from ..backend.vectors import components, field_slices, norms, on_any_rank, read, summed, write
from ..magnitudes import SMALL
from ..symbolic.entries import field_numbers, is_symmetric
from ..symbolic.forms import hessian
from .lanczos import Operator, lanczos
from .probes import Probe, by_component, trial_states

# The terms of a form with derivatives cancel, by as much as the condition number of a solve.
_DEFECT = roundoff.SOLVE
_LANCZOS_STEPS = 40  # enough for the ends of a spectrum, at a cost that is not noticed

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


def check_skew(operator: Probe, H: Form) -> None:
    """Raise unless b(μ, v) = −b(v, μ) on the free nodes."""
    states = trial_states(operator.u)
    found = (_blocks(operator, -1) for _ in operator.visit(states))
    defects, sizes = map(np.array, zip(*found, strict=True))
    relative = _ratio(defects, sizes)
    if relative.shape[-1] > 1 and (relative > _DEFECT).any():
        stiffness = Probe(hessian(H, operator.u), operator.u, operator.free, operator.parameters)
        relative[_are_round_off(defects, sizes, stiffness)] = 0
    errors = relative.max(axis=(1, 2))
    if (error := _worst(errors, "operator")) > _DEFECT:
        write(operator.state, states[np.nanargmax(errors)])
        raise ValueError(
            f"The operator is not skew: b(μ, v) + b(v, μ) is {error:.2g} of the size of b, so H "
            f"would not be conserved. {_NOT_SKEW[_sign_of_symmetric_part(operator)]}"
        )


def check_dissipation(dissipation: Probe) -> None:
    """Raise if r is not symmetric, or is seen to be negative at the present u."""
    errors = np.array(
        [_asymmetry(dissipation) for _ in dissipation.visit(trial_states(dissipation.u))]
    )
    if (error := _worst(errors, "dissipation")) > _DEFECT:
        raise ValueError(
            f"The dissipation is not symmetric: r(μ, v) − r(v, μ) is {error:.2g} of the size of r. "
            "Keep (r(μ, v) + r(v, μ))/2 as the dissipation, and subtract the rest from the "
            "operator."
        )
    write(dissipation.state, read(dissipation.u))
    lowest, highest = _spectrum(dissipation, dissipation)
    # A mobility such as c(1 − c) dips below zero where c overshoots.
    if lowest < -(SMALL if dissipation.varies else roundoff.ACCUMULATED) * abs(highest):
        raise ValueError(
            "The dissipation is negative: r(μ, μ) < 0 for some μ, so it would feed energy in. It "
            "enters the equation as −r(μ, v): write damping as gamma*mu*v*dx with gamma ≥ 0 "
            "everywhere, and a gain as a source."
        )


def check_mass(mass: Probe) -> None:
    """Raise unless the mass form is an inner product at some state. The user may yet set u."""
    for _ in mass.visit(trial_states(mass.u)[::-1]):
        with suppress(ValueError):
            return check_inner_product(mass)
    write(mass.state, read(mass.u))
    return check_inner_product(mass)


def check_inner_product(mass: Probe, where: str = "") -> None:
    """Raise if a mass form is not symmetric, or is seen not to be positive definite."""
    space = mass.space
    free = mass.free
    error = _asymmetry(mass)
    if not np.isfinite(error):
        raise ValueError(f"The mass form is not finite{where}. Check its coefficients.")
    if error > _DEFECT:
        raise ValueError(
            f"The mass form is not symmetric: m(μ, v) − m(v, μ) is {error:.2g} of the size of m. "
            "It must be an inner product, such as inner(mu, v)*dx."
        )
    noise = mass.noise()
    image = mass(noise)
    found, given = (norms(space.comm, x, field_slices(space)) for x in (image, noise * free))
    absent = np.flatnonzero((found == 0) & (given > 0)).tolist()
    if 0 < len(absent) < len(space):
        raise ValueError(
            f"The mass form is not positive definite{where}: it leaves out field {absent[0]}. For "
            f"a Lagrange multiplier, which is not in H either, pass multipliers={absent}. If H "
            f"is stationary in the field, pass algebraic={absent}. Otherwise give a mass form "
            "that covers every field."
        )
    indefinite = on_any_rank(space.comm, ((image == 0) & free).any())
    for constant in by_component(free, space):  # which exposes a form that has only derivatives
        squares = [x @ mass(x) for x in (constant, constant * noise)]
        count, flat, rough = summed(space.comm, [constant.sum(), *squares])
        indefinite |= bool(count and (rough <= 0 or flat <= roundoff.ARITHMETIC * rough))
    if indefinite:
        raise ValueError(
            f"The mass form is not positive definite{where}. It must be an inner product that "
            "covers every field on the whole mesh, such as inner(mu, v)*dx."
        )


def _worst(errors: np.ndarray, name: str) -> float:
    """The largest error of the states that lie in the domain of a form."""
    if not np.isfinite(errors).any():
        raise ValueError(
            f"The {name} is not finite. Check its coefficients, and set u before this call if the "
            f"{name} divides by it."
        )
    return np.nanmax(errors)


@np.errstate(invalid="ignore")
def _blocks(probe: Probe, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """The sizes of the blocks of A − sign·Aᵀ and of A, one for each pair of components."""
    parts = [part.dofs for part in components(probe.space)]
    needs_transpose = sign < 0 or not is_symmetric(probe.form)  # which takes another kernel
    found = []
    for x in by_component(probe.noise(), probe.space):
        forward = probe(x)
        backward = probe(x, transposed=True) if needs_transpose else forward
        images = forward - sign * backward, forward, backward
        found.append([norms(probe.u.comm, y, parts) for y in images])
    defects, *sizes = np.swapaxes(found, 0, 1)
    return defects, np.maximum(*sizes)


@np.errstate(invalid="ignore")
def _ratio(defects: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return defects / np.where(sizes == 0, 1, sizes)


def _asymmetry(probe: Probe) -> float:
    """The skew part of the worst block, relative to its diagonal blocks. NaN if not finite."""
    defects, sizes = _blocks(probe, 1)
    scales = np.sqrt(np.diag(sizes))
    return _ratio(defects, np.maximum(sizes, np.outer(scales, scales))).max()


@np.errstate(invalid="ignore")
def _are_round_off(defects: np.ndarray, sizes: np.ndarray, stiffness: Probe) -> np.ndarray:
    """Which defects, by state and block, are round-off though their own block is no larger.

    A block may be mere round-off, as on the diagonal of Q J Qᵀ, or small only in its units. The
    Hessian of H tells which: it turns every block into a frequency. Where it has no curvature, the
    scale is the largest block between the same two fields, in any of the states.
    """
    space = stiffness.space
    write(stiffness.state, trial_states(stiffness.u)[1])
    scales = np.nan_to_num(np.sqrt(_diagonal_sizes(stiffness, stiffness)), posinf=0)
    weights = np.outer(scales, scales)
    fastest = (weights * sizes).max(axis=-1)
    is_slow = weights * defects <= _DEFECT * np.maximum(fastest[:, None], fastest[..., None])
    fields = [field_numbers(space)[part.values.start] for part in components(space)]
    largest = np.zeros((len(space), len(space)))
    pairs = np.ix_(fields, fields)
    np.maximum.at(largest, pairs, np.nan_to_num(sizes, posinf=0).max(axis=0))
    return np.where(weights > 0, is_slow, defects <= _DEFECT * largest[pairs])


def _sign_of_symmetric_part(probe: Probe) -> int:
    """1 or −1 if the symmetric part of a form has that sign throughout, and otherwise 0."""

    def symmetric(x: np.ndarray) -> np.ndarray:
        forward = probe(x)
        backward = probe(x, transposed=True)
        both = forward + backward
        return np.where(abs(both) > _DEFECT * (abs(forward) + abs(backward)), both, 0)

    lowest, highest = _spectrum(symmetric, probe)
    return int(lowest > -SMALL * highest) - int(highest < -SMALL * lowest)


def _diagonal_sizes(matrix: Operator, probe: Probe) -> np.ndarray:
    """The size of each component's block of a matrix on the vectors of `probe`."""
    pieces = zip(by_component(probe.noise(), probe.space), components(probe.space), strict=True)
    return np.concatenate([norms(probe.u.comm, matrix(x), [part.dofs]) for x, part in pieces])


def _spectrum(matrix: Operator, probe: Probe) -> tuple[float, float]:
    """Inner bounds of a symmetric matrix's eigenvalues, with its diagonal blocks scaled alike."""
    sizes = _diagonal_sizes(matrix, probe) / _diagonal_sizes(np.copy, probe)
    scales = np.where(sizes > 0, sizes, 1) ** -0.5 @ by_component(probe.free, probe.space)
    steps = lanczos(probe.u.comm, probe.noise(), lambda x: scales * matrix(scales * x))
    try:
        *_, last = islice(steps, _LANCZOS_STEPS)
    except FloatingPointError:
        return 0, 0
    values = last.ritz_values()
    return values[0], values[-1]
