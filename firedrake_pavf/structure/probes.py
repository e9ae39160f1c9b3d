"""Measuring bilinear forms by their action on a few vectors."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from firedrake import Constant, FiniteElement, Function, TestFunction
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from ufl import AbstractFiniteElement, Form

from .. import roundoff
from ..backend.assembly import Parameters, VectorAssembler
from ..backend.vectors import as_function, components, is_real, norms, on_any_rank, read, write
from ..symbolic.forms import depends_on, map_integrands, substitute
from ..symbolic.scalars import scalarise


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
    """Applies a bilinear form, or its transpose, to vectors on the `free` nodes.

    The form reads `state` in place of `u`. Nothing is compiled until it is needed.
    """

    def __init__(self, form: Form, u: Function, free: np.ndarray, parameters: Parameters) -> None:
        self.form = form
        self.u = u
        self.free = free
        self.parameters = parameters
        self.space = u.function_space()
        self.state = as_function(self.space, read(u))
        self._argument = Function(self.space)
        self._actions: dict[bool, VectorAssembler] = {}

    def __call__(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        if transposed not in self._actions:
            arguments = self.form.arguments()
            roles = [TestFunction(self.space), self._argument]
            mapping = dict(zip(arguments, roles[::-1] if transposed else roles, strict=False))
            action = substitute(self.form, {**mapping, self.u: self.state})
            if len(self.space) > 1:  # Else each field's kernel would sum over all the fields.
                action = map_integrands(scalarise, action)
            self._actions[transposed] = VectorAssembler(action, self.parameters)
        write(self._argument, x * self.free)
        return self._actions[transposed]() * self.free

    @cached_property
    def varies(self) -> bool:
        """Whether the form contains u."""
        return depends_on(self.form, self.u)

    def noise(self) -> np.ndarray:
        """A random vector, which is the same at each call."""
        return random_generator(self.space).standard_normal(self.free.size)

    def visit(self, states: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        """Set `state` to each of `states` in turn. One will do if the form does not contain u."""
        for values in states if self.varies else states[:1]:
            write(self.state, values)
            yield values

    def move_to_generic_state(self) -> np.ndarray:
        """Take the trial state of size 1, or the other if that is outside the form's domain."""
        for values in self.visit(trial_states(self.u)[::-1]):
            if not on_any_rank(self.u.comm, not np.isfinite(self(self.noise())).all()):
                return values
        return values

    @np.errstate(invalid="ignore")
    def responses(self, x: np.ndarray) -> np.ndarray:
        """The norm of the image of `x` at u and at the trial states. NaN where it is not finite."""
        states = self.visit([read(self.u), *trial_states(self.u)])
        found = [norms(self.u.comm, self(x), [slice(None)])[0] for _ in states]
        return np.where(np.isfinite(found), found, np.nan)


def by_component(x: np.ndarray, space: WithGeometry) -> np.ndarray:
    """Copies of `x`, each of which is zero outside one component."""
    parts = components(space)
    pieces = np.zeros((len(parts), x.size))
    for piece, part in zip(pieces, parts, strict=True):
        piece[part.dofs] = x[part.dofs]
    return pieces


def is_diagonal(apply: Callable[[np.ndarray], np.ndarray], size: int, comm: MPI.Comm) -> bool:
    """Whether a matrix with `size` rows on this rank is diagonal, but for round-off."""
    noise = np.random.default_rng(comm.rank).uniform(1, 2, size)
    image = apply(noise)
    sums = apply(np.ones(size))
    return not on_any_rank(comm, (abs(image - sums * noise) > roundoff.ASSEMBLY * abs(image)).any())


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
