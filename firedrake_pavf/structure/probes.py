"""Measuring bilinear forms by their action on a few vectors."""

from collections.abc import Callable

import numpy as np
from firedrake import Constant, FiniteElement, Function, TestFunction
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from ufl import AbstractFiniteElement, Form

from ..backend.assembly import Parameters, VectorAssembler
from ..backend.vectors import components, is_real, norms, on_any_rank, read, write
from ..symbolic.forms import depends_on, substitute

TOLERANCE = 1e-11  # of a block: above the round-off of assembly, and below a visible drift
_APART = 1e-14  # of an entry: the round-off of basis functions at the nodes of others


def random_generator(space: WithGeometry) -> np.random.Generator:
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
        self._argument = Function(space)
        self.free = free
        test, trial = form.arguments()
        v = TestFunction(space)
        self._actions = [
            VectorAssembler(substitute(form, {**roles, u: self.state}), parameters)
            for roles in ({trial: self._argument, test: v}, {trial: v, test: self._argument})
        ]

    def __call__(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        write(self._argument, x * self.free)
        return self._actions[transposed]() * self.free


class Response:
    """The norm of a form's action at several states. It is NaN where that is not finite."""

    def __init__(self, form: Form, u: Function, free: np.ndarray, parameters: Parameters) -> None:
        self.u = u
        self._probe = None if form.empty() else Probe(form, u, free, parameters)
        self._varies = depends_on(form, u)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self._probe is None:
            return np.zeros(1)
        found = []
        for state in [read(self.u), *(trial_states(self.u) if self._varies else ())]:
            write(self._probe.state, state)
            with np.errstate(invalid="ignore"):
                found += norms(self.u.comm, self._probe(x), [slice(None)]).tolist()
        return np.where(np.isfinite(found), found, np.nan)


def by_component(x: np.ndarray, space: WithGeometry) -> np.ndarray:
    """Copies of `x`, each of which is zero outside one component."""
    parts = components(space)
    pieces = np.zeros((len(parts), x.size))
    for piece, part in zip(pieces, parts, strict=True):
        piece[part.dofs] = x[part.dofs]
    return pieces


def blocks(probe: Probe, space: WithGeometry, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """The sizes of the blocks of A − sign·Aᵀ and of A, one for each pair of components."""
    parts = [part.dofs for part in components(space)]
    errors = []
    sizes = []
    for x in by_component(random_generator(space).standard_normal(probe.free.size), space):
        with np.errstate(invalid="ignore"):
            forward = probe(x)
            backward = probe(x, transposed=True)
            errors.append(norms(space.comm, forward - sign * backward, parts))
        sizes.append(np.maximum(*(norms(space.comm, y, parts) for y in (forward, backward))))
    return np.array(errors), np.array(sizes)


def ratio(error: np.ndarray, size: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return error / np.where(size == 0, 1, size)


def asymmetry(probe: Probe, space: WithGeometry) -> float:
    """The skew part of the worst block, relative to its diagonal blocks. NaN if not finite."""
    errors, sizes = blocks(probe, space, 1)
    scales = np.sqrt(np.diag(sizes))
    return float(ratio(errors, np.maximum(sizes, np.outer(scales, scales))).max())


def is_diagonal(apply: Callable[[np.ndarray], np.ndarray], size: int, comm: MPI.Comm) -> bool:
    """Whether a matrix with so many rows on this rank is, but for round-off."""
    noise = np.random.default_rng(comm.rank).uniform(1, 2, size)
    image = apply(noise)
    sums = apply(np.ones(size))
    return not on_any_rank(comm, (abs(image - sums * noise) > _APART * abs(image)).any())


def constant_fields(u: Function) -> list[np.ndarray]:
    """For each entry of the value of `u`, the field that is 1 there and 0 in the others."""
    constants = []
    scratch = Function(u.function_space())
    for field in scratch.subfunctions:
        for unit in np.eye(field.function_space().value_size):
            scratch.zero()
            value = Constant(unit.reshape(field.ufl_shape))
            try:
                # Assignment compiles nothing.
                (field.assign if _has_point_values(field) else field.interpolate)(value)
            except NotImplementedError:  # Some elements have no interpolation.
                field.project(value, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})
            constants.append(read(scratch))
    return constants


def _has_point_values(field: Function) -> bool:
    """Whether `field` is a scalar or a vector whose degrees of freedom are point values."""
    element = components(field.function_space())[0].element
    return len(field.ufl_shape) <= 1 and (is_plain_lagrange(element) or is_real(field))


def is_plain_lagrange(element: AbstractFiniteElement) -> bool:
    families = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")
    is_lagrange = type(element) is FiniteElement and element.family() in families
    return is_lagrange and element.variant() in (None, "spectral")
