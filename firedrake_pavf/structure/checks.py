"""Numerical checks of the operator and the mass form, made with random probe vectors."""

from typing import Any

import numpy as np
from firedrake import Function, TestFunction, TrialFunction
from ufl import Form

from ..backend.assembly import Parameters, VectorAssembler
from ..backend.vectors import components, norms, on_any_rank, read, summed, write
from ..symbolic.forms import depends_on, differentiate, substitute

TOLERANCE = 1e-11


def random_generator(space: Any) -> np.random.Generator:
    """A generator that repeats from run to run and differs from rank to rank."""
    return np.random.default_rng(space.comm.rank)


def trial_states(u: Function) -> list[np.ndarray]:
    """Generic states at which to test a property: one near `u`, and one of size 1.

    `u` itself may be special, such as zero. Both states keep positive fields positive.
    """
    values = read(u)
    noise = random_generator(u.function_space()).uniform(0.5, 1.5, (2, values.size))
    return [values * noise[0], noise[1]]


class Probe:
    """Applies a bilinear form, or its transpose, to vectors on the unconstrained nodes."""

    def __init__(self, form: Form, u: Function, free: np.ndarray, parameters: Parameters) -> None:
        space = u.function_space()
        self.state = Function(space).assign(u)
        self._argument, self.free = Function(space), free
        test, trial = form.arguments()
        v = TestFunction(space)
        self._actions = [
            VectorAssembler(substitute(form, {**roles, u: self.state}), parameters)
            for roles in ({trial: self._argument, test: v}, {trial: v, test: self._argument})
        ]

    def __call__(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        write(self._argument, x * self.free)
        return self._actions[transposed]() * self.free


def by_component(x: np.ndarray, space: Any) -> np.ndarray:
    """Copies of `x`, each of which is zero outside one component."""
    parts = components(space)
    pieces = np.zeros((len(parts), x.size))
    for piece, part in zip(pieces, parts, strict=True):
        piece[part.dofs] = x[part.dofs]
    return pieces


def _blocks(probe: Probe, space: Any, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """The sizes of the blocks of A − sign·Aᵀ and of A, one for each pair of components."""
    parts = [part.dofs for part in components(space)]
    errors, sizes = [], []
    for x in by_component(random_generator(space).standard_normal(probe.free.size), space):
        with np.errstate(invalid="ignore"):
            forward, backward = probe(x), probe(x, transposed=True)
            errors.append(norms(space.comm, forward - sign * backward, parts))
        sizes.append(np.maximum(*(norms(space.comm, y, parts) for y in (forward, backward))))
    return np.array(errors), np.array(sizes)


def _ratio(error: np.ndarray, size: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return error / np.where(size == 0, 1, size)


def _skew_error(probe: Probe, H: Form, u: Function, parameters: Parameters) -> float:
    """The symmetric part of the worst block, relative to that block. NaN if A is not finite."""
    space = u.function_space()
    errors, sizes = _blocks(probe, space, -1)
    relative = _ratio(errors, sizes)
    if len(sizes) > 1 and relative.max() > TOLERANCE:
        # A block may be mere round-off, as on the diagonal of Q J Qᵀ, or small only in its units.
        # The Hessian of H tells which: it turns every block into a frequency.
        hessian = differentiate(differentiate(H, u, TestFunction(space)), u, TrialFunction(space))
        if not hessian.empty():
            stiffness = Probe(hessian, u, probe.free, parameters)
            write(stiffness.state, trial_states(u)[1] if depends_on(hessian, u) else read(u))
            scales = np.sqrt(np.diag(_blocks(stiffness, space, 1)[1]))
            weights = np.outer(scales, scales)
            fastest = (weights * sizes).max(axis=1)
            negligible = weights * errors <= TOLERANCE * np.maximum.outer(fastest, fastest)
            relative[negligible & (weights > 0) & np.isfinite(weights)] = 0
    return float(relative.max())


def check_skew(
    operator: Form, H: Form, u: Function, free: np.ndarray, parameters: Parameters
) -> None:
    """Raise unless b(μ, v) = −b(v, μ) on the unconstrained nodes."""
    probe = Probe(operator, u, free, parameters)
    errors = []
    for state in trial_states(u) if depends_on(operator, u) else [read(u)]:
        write(probe.state, state)
        errors.append(_skew_error(probe, H, u, parameters))
    if not np.isfinite(errors).any():
        raise ValueError(
            "The operator is not finite. Check its coefficients, and set u before this call if "
            "the operator divides by it."
        )
    if (error := np.nanmax(errors)) > TOLERANCE:
        raise ValueError(
            f"The operator is not skew: b(μ, v) + b(v, μ) is {error:.2g} of the size of b, so H "
            "would not be conserved. The usual reason is a boundary term: mu.dx(0)*v*dx is skew "
            "only on a periodic mesh or with Dirichlet conditions. Pass bcs=, check the signs, "
            "or use the skew part (b(μ, v) − b(v, μ))/2."
        )


def check_mass(mass: Form, u: Function, free: np.ndarray, parameters: Parameters) -> None:
    """Raise if the mass form is not symmetric, or is seen not to be positive definite."""
    space = u.function_space()
    probe = Probe(mass, u, free, parameters)
    errors, sizes = _blocks(probe, space, 1)
    scales = np.sqrt(np.diag(sizes))
    error = _ratio(errors, np.maximum(sizes, np.outer(scales, scales))).max()
    if not np.isfinite(error):
        raise ValueError("The mass form is not finite. Check its coefficients.")
    if error > TOLERANCE:
        raise ValueError(
            f"The mass form is not symmetric: m(μ, v) − m(v, μ) is {error:.2g} of the size of m. "
            "It must be an inner product, such as inner(mu, v)*dx."
        )
    noise = random_generator(space).standard_normal(free.size)
    indefinite = on_any_rank(space.comm, ((probe(noise) == 0) & free).any())
    for component in components(space):
        # A constant exposes a form that has only derivatives.
        constant = np.zeros(free.size)
        constant[component.dofs] = free[component.dofs]
        squares = [x @ probe(x) for x in (constant, constant * noise)]
        count, flat, rough = summed(space.comm, [constant.sum(), *squares])
        indefinite |= bool(count and (rough <= 0 or flat <= 1e-14 * rough))
    if indefinite:
        raise ValueError(
            "The mass form is not positive definite. It must be an inner product that covers "
            "every field on the whole mesh, such as inner(mu, v)*dx."
        )
