"""A system as positions and momenta, each of which is driven by the other's part of H."""

from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
from firedrake import Function, TestFunction
from mpi4py import MPI
from scipy.linalg.blas import daxpy
from ufl import Form

from ...backend.assembly import ScalarAssembler, VectorAssembler
from ...backend.vectors import Writer, compact, components, norms, on_any_rank, summed
from ...solvers.mass import MassMatrix, Submatrix
from ...solvers.plan import Plan
from ...structure.linear_invariants import Without
from ...structure.nodal_map import fit_nodal_map
from ...structure.nodal_terms import NodalTerms
from ...structure.probes import Probe, constant_fields
from ...structure.separation import anchored_entries, positions, terms_in
from ...symbolic.forms import depends_on, differentiate, substitute, total
from ..equation.semi_discrete import SemiDiscreteSystem

_SAME = 1e-13  # of a product: the round-off of two matrices that are multiples of each other


class Point(NamedTuple):
    """The values of one partition, with the gradient of its part of H there if μ needs that."""

    values: np.ndarray
    of_quadratic: np.ndarray | None = None
    gradient: np.ndarray | None = None


class Partition:
    """Some components of u, whose arrays hold nothing else. Coefficients count as they are now."""

    def __init__(
        self, system: SemiDiscreteSystem, chosen: np.ndarray, plan: Plan, by_nodes: bool
    ) -> None:
        self._system = system
        H = system.hamiltonian
        parts = components(system.space)
        everything = np.arange(system.stepped.size)
        dofs = {int(i): everything[parts[i].dofs] for i in np.flatnonzero(chosen)}
        indices = np.sort(np.concatenate(list(dofs.values())))
        self.dofs = compact(indices)
        self.free = system.boundary.free[indices]
        self.places = {i: compact(np.searchsorted(indices, own)) for i, own in dofs.items()}
        self.entries = {entry for i in dofs for entry in parts[i].values}
        self._by_entry = {parts[i].values.start: place for i, place in self.places.items()}
        self._fixed = np.flatnonzero(~self.free)
        self.mass = MassMatrix(system.forms.mass, indices, self.free, plan, system.work.add)
        quadratic, self.rest = (terms_in(x, H.u, self.entries) for x in (H.quadratic, H.rest))
        self._matrix = None
        if not quadratic.empty():
            self._matrix = Submatrix(system.forms.hessian(quadratic), indices, plan)
        self.is_quadratic = self.rest.empty()
        self._multiple = self._multiple_of_the_mass()
        lumped = self.rest if by_nodes and self.mass.is_diagonal else Form([])
        self.nodal_terms = NodalTerms(lumped, H.u, system.time.clock, system.parameters)
        self._others = self.rest if lumped.empty() else self.nodal_terms.others
        self._state = Function(system.space)
        self._direction = Function(system.space)
        self._write = Writer(self._state)
        self._whole = np.zeros(everything.size)
        others = substitute(self._others, {H.u: self._state})
        test = TestFunction(system.space)
        self._value = ScalarAssembler(others, system.parameters)
        self._force = VectorAssembler(differentiate(others, self._state, test), system.parameters)

    def _multiple_of_the_mass(self) -> np.ndarray | None:
        """The factors that give μ from the values, if H is the energy of the mass form here."""
        if not (self._matrix and self.is_quadratic):
            return None
        if self.mass.is_diagonal and self._matrix.is_diagonal:
            return self.mass.solve(self._matrix.diagonal)
        comm = self._system.comm
        places = list(self.places.values())
        noise = np.random.default_rng(0).uniform(1, 2, self.free.size)
        image = self._matrix(noise)
        mass = self.mass(noise)
        factors = np.empty_like(noise)
        for place in places:
            factors[place] = np.divide(
                *summed(comm, [x[place] @ noise[place] for x in (image, mass)])
            )
        errors, sizes = (
            norms(comm, x, places) for x in (image - self.mass(factors * noise), image)
        )
        return factors * self.free if (errors <= _SAME * sizes).all() else None

    def _views(self, values: np.ndarray) -> dict[int, np.ndarray]:
        return {entry: values[place] for entry, place in self._by_entry.items()}

    def _load(self, values: np.ndarray, time: float) -> None:
        self._whole[self.dofs] = values
        self._write(self._whole)
        self._system.time.set_clock(time)

    def times_matrix(self, values: np.ndarray) -> np.ndarray:
        """The Hessian of the quadratic part of H, times `values`."""
        return self._matrix(values) if self._matrix else np.zeros_like(values)

    def at(self, values: np.ndarray, time: float) -> Point:
        if self._multiple is not None and (self.mass.is_diagonal or not self._has_data(values)):
            return Point(values)
        linear = gradient = self.times_matrix(values)
        if not self._others.empty():
            self._load(values, time)
            gradient = gradient + self._force()[self.dofs]
        if self.nodal_terms:
            gradient = gradient.copy() if gradient is linear else gradient
            self.nodal_terms.add_gradient(self._views(values), self._views(gradient))
        return Point(values, linear, gradient)

    def _has_data(self, values: np.ndarray) -> bool:
        return on_any_rank(self._system.comm, values[self._fixed].any())

    def mu(self, point: Point) -> np.ndarray:
        if point.gradient is None:
            return self._multiple * point.values
        return self.mass.solve(point.gradient)

    def energy(self, point: Point, time: float) -> float:
        """Up to a constant."""
        image = (
            self.times_matrix(point.values) if point.of_quadratic is None else point.of_quadratic
        )
        own = float(point.values.dot(image)) / 2
        comm = self._system.comm
        if self.nodal_terms:
            own += self.nodal_terms.value(self._views(point.values))
        own = own if comm.size == 1 else comm.allreduce(own)
        if self._others.empty():
            return own
        self._load(point.values, time)
        return own + self._value()

    def curvature(self, values: np.ndarray, time: float, direction: np.ndarray) -> np.ndarray:
        """The Hessian of its part of H at `values`, times `direction`."""
        result = self.times_matrix(direction)
        if self.is_linear:
            return result
        self._whole[self.dofs] = direction
        Writer(self._direction)(self._whole)
        self._load(values, time)
        return result + self._second_derivative()[self.dofs]

    @cached_property
    def is_linear(self) -> bool:
        """Whether its Hessian is the same for all states and times."""
        return bool(self._second_derivative.form.empty())

    @cached_property
    def _second_derivative(self) -> VectorAssembler:
        system = self._system
        state = self._state
        rest = substitute(self.rest, {system.u: state})
        gradient = differentiate(rest, state, TestFunction(system.space))
        return VectorAssembler(differentiate(gradient, state, self._direction), system.parameters)

    def with_data(self, values: np.ndarray, data: np.ndarray) -> np.ndarray:
        """`values` with the Dirichlet nodes of the level `data`, which drag the others along."""
        change = np.where(self.free, 0, data[self.dofs] - values)
        moved = np.where(self.free, values, data[self.dofs])
        return moved if self.mass.is_diagonal else moved - self.mass.solve(self.mass(change))


class Drive:
    """Takes the μ of one partition to the rate of the other, as the operator does."""

    def __init__(
        self, matrix: np.ndarray, source: Partition, target: Partition, comm: MPI.Comm
    ) -> None:
        pairs = [(i, j) for i in source.places for j in target.places if matrix[i, j]]
        self._links = [(source.places[i], target.places[j], matrix[i, j]) for i, j in pairs]
        leaks = any((source.free[i] & ~target.free[j]).any() for i, j, _ in self._links)
        self._target = target
        self._projects = on_any_rank(comm, leaks)
        alike = all(i == j for i, j in (map(_key, link[:2]) for link in self._links))
        factors = {factor for *_, factor in self._links}
        whole = (
            alike and len(factors) == 1 and len(pairs) == len(source.places) == len(target.places)
        )
        self._factor = factors.pop() if whole else None

    def moved(self, values: np.ndarray, mu: np.ndarray, length: float) -> np.ndarray:
        """The target's values after such a time, in a new array."""
        if self._factor is None or self._projects or not mu.size:
            return values + self(mu, length)
        return daxpy(mu, values.copy(), a=length * self._factor)

    def __call__(self, mu: np.ndarray, length: float = 1) -> np.ndarray:
        """The change over such a time."""
        if self._factor is not None:
            change = (length * self._factor) * mu
        else:
            change = np.zeros(self._target.free.size)
            for source, target, factor in self._links:
                change[target] += (length * factor) * mu[source]
        mass = self._target.mass
        return mass.solve(mass(change)) if self._projects else change


def _key(place: slice | np.ndarray) -> slice | bytes:
    return place if isinstance(place, slice) else place.tobytes()


class SeparableSystem:
    """`drives[i]` gives the rate of `both[i]`. The positions come first."""

    def __init__(self, system: SemiDiscreteSystem, plan: Plan, by_nodes: bool) -> None:
        """`by_nodes` allows lumped terms to do without their kernels."""
        matrix = _canonical(system)
        H = system.hamiltonian
        chosen = positions(total([H.quadratic, H.rest]), system.u, matrix)
        if chosen is None:
            _refuse(
                "H is not the sum of a part in the positions and a part in the momenta",
                "For a Schrödinger equation use PAVF() or Furihata(), and otherwise AVF().",
            )
        q, p = self.both = [Partition(system, x, plan, by_nodes) for x in (chosen, ~chosen)]
        self.drives = Drive(matrix, p, q, system.comm), Drive(matrix, q, p, system.comm)
        self._system = system
        parts = components(system.space)
        anchored = anchored_entries(H.whole, system.u)
        totals = list[int]()
        self._movable = system.boundary.free.copy()
        for j in p.places:
            partners = [parts[i] for i in np.flatnonzero(matrix[:, j])]
            self._movable[parts[j].dofs] &= bool(partners)
            held = any(
                not self._movable[x.dofs].all() or anchored & set(x.values) for x in partners
            )
            if partners and not on_any_rank(system.comm, held):
                totals += parts[j].values
        constants = constant_fields(system.u) if totals else []
        mass = Probe(system.forms.mass, system.u, self._movable, system.parameters)
        self._without_totals = Without([constants[i] for i in totals], mass)
        # Whether `admitted` leaves a change of the momenta as it is.
        self.admits_all = not on_any_rank(system.comm, totals or not self._movable[p.dofs].all())

    def admitted(self, change: np.ndarray) -> np.ndarray:
        """`change`, without what would alter Dirichlet data or a free body's total momentum."""
        return self._without_totals(change * self._movable)

    def admitted_transposed(self, load: np.ndarray) -> np.ndarray:
        return self._without_totals.transposed(load) * self._movable


def _canonical(system: SemiDiscreteSystem) -> np.ndarray:
    """The operator as a matrix on the components, whatever their Dirichlet conditions."""
    forms = total([system.forms.skew, system.forms.mass])
    matrix = None
    if system.algebraic or system.multipliers:
        _refuse("u has algebraic fields" if system.algebraic else "u has multipliers")
    if system.forms.mass_varies:
        _refuse("the mass form contains u")
    if system.forms.skew.empty():
        _refuse("there is no skew operator", "For a gradient flow use AVF(), with a tolerance.")
    if not (depends_on(forms, system.u) or depends_on(forms, system.time.clock)):
        everywhere = np.ones_like(system.stepped)
        matrix = fit_nodal_map(
            system.forms.skew, system.forms.mass, system.u, everywhere, system.parameters
        )
    if matrix is None:
        _refuse(
            "the skew operator is not a constant matrix on components with the same element, and "
            "with the weight and the quadrature of the mass form"
        )
    if system.boundary_mu.essential:
        _refuse("Dirichlet data make μ non-zero, for a field that is differentiated or given alone")
    return matrix


def _refuse(cause: str, remedy: str = "Use AVF(), Furihata() or PAVF().") -> NoReturn:
    raise ValueError(
        "Leapfrog needs a canonical operator, and an H that is the sum of a kinetic and a "
        f"potential part. Here {cause}. {remedy}"
    )
