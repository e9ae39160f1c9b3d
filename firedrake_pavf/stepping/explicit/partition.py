"""The positions or the momenta of a separable system."""

from collections.abc import Callable
from functools import partial

import numpy as np
from ufl import Form

from ... import roundoff
from ...backend.products import Product, submatrix
from ...backend.vectors import added, compact, components, norms, on_any_rank
from ...solvers.mass import MassOptions, MassSolver
from ...structure.nodal_terms import NodalTerms
from ...structure.separation import terms_in
from ..equation.evaluator import Evaluator
from ..equation.semi_discrete import SemiDiscreteSystem


class _Quadratic:
    """The Hessian of a quadratic form on some degrees of freedom. It remembers its last product."""

    def __init__(self, system: SemiDiscreteSystem, energy: Form, indices: np.ndarray) -> None:
        whole = Product(system.forms.hessian(energy), system.parameters).matrix
        self._matrix = submatrix(whole, indices)
        whole.destroy()
        self._x, self._y = self._matrix.createVecs()
        self._last = (np.empty(0), np.empty(0))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if values is not self._last[0]:
            self._last = values, np.empty_like(values)
            self._x.placeArray(values)
            self._y.placeArray(self._last[1])
            try:
                self._matrix.mult(self._x, self._y)
            finally:
                self._x.resetArray()
                self._y.resetArray()
        return self._last[1]


class Partition:
    """Some components of u, with their part of H. Coefficients count as they are now.

    Its arrays hold only these components, which lie at `dofs` in a level, and are never modified.

    Attributes
    ----------
    places
        Where each component lies in such an array, by its number.
    stiffness
        Multiplies by the Hessian of the quadratic terms of H.
    rest
        The other terms.
    is_linear
        Whether the Hessian of all terms is the same for all states and times.
    """

    def __init__(
        self, system: SemiDiscreteSystem, chosen: np.ndarray, method: MassOptions, by_nodes: bool
    ) -> None:
        self._system = system
        H = system.hamiltonian
        forms = system.forms
        parts = components(system.space)
        everything = np.arange(system.stepped.size)
        dofs = {int(i): everything[parts[i].dofs] for i in np.flatnonzero(chosen)}
        indices = np.sort(np.concatenate(list(dofs.values())))
        self._indices = indices
        self._among: tuple[np.ndarray, np.ndarray, np.ndarray] = (np.empty(0),) * 3
        self.dofs = compact(indices)
        self.free = system.boundary.free[indices]
        self._fixed = np.flatnonzero(~self.free)
        self.places = {i: compact(np.searchsorted(indices, own)) for i, own in dofs.items()}
        self.entries = {entry for i in dofs for entry in parts[i].values}
        self._by_entry = {parts[i].values.start: place for i, place in self.places.items()}
        self.solve = MassSolver(
            forms.mass, self.free, system.parameters, method, indices, system.work.add
        )
        quadratic, self.rest = (terms_in(x, H.u, self.entries) for x in (H.quadratic, H.rest))
        self.stiffness: Callable[[np.ndarray], np.ndarray] = (
            np.zeros_like if quadratic.empty() else _Quadratic(system, quadratic, indices)
        )
        self._multiple = self._multiple_of_the_mass() if self.rest.empty() else None
        if self._multiple is not None and self.solve.is_diagonal:
            self.stiffness = partial(np.multiply, self.stiffness(np.ones(self.free.size)))
        lumped = self.rest if by_nodes and self.solve.is_diagonal else Form([])
        self.nodal_terms = NodalTerms(lumped, H.u, system.time.clock, system.parameters)
        others = self.rest if lumped.empty() else self.nodal_terms.others
        self._others = None if others.empty() else Evaluator[float](forms, others)
        self._force = Evaluator[np.ndarray](forms, forms.gradient(others))
        self._curvature = Evaluator[np.ndarray](forms, forms.hessian(self.rest))
        self.is_linear = self._curvature.form.empty()

    def whole(self, values: np.ndarray) -> np.ndarray:
        """A level with these values, and zero in the other partition."""
        level = np.zeros(self._system.stepped.size)
        level[self.dofs] = values
        return level

    def among(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of some `nodes` of a level are in this partition, and where they are in it."""
        if nodes is not self._among[0]:
            ours = np.flatnonzero(np.isin(nodes, self._indices))
            self._among = nodes, ours, np.searchsorted(self._indices, nodes[ours])
        return self._among[1:]

    def mass(self, values: np.ndarray) -> np.ndarray:
        return self.solve.product(self.whole(values)[None])[0, self.dofs]

    def _multiple_of_the_mass(self) -> np.ndarray | None:
        """The factors that give μ from the values, if H is a multiple of m(u, u) here."""
        comm = self._system.comm
        noise = np.random.default_rng(0).uniform(1, 2, self.free.size)
        image = self.stiffness(noise)
        mass = self.mass(noise)
        factor = added(comm, image @ noise) / added(comm, mass @ noise)
        errors, sizes = (
            norms(comm, x, [*self.places.values()]) for x in (image - factor * mass, image)
        )
        return factor * self.free if (errors <= roundoff.ASSEMBLY * sizes).all() else None

    def _views(self, values: np.ndarray) -> dict[int, np.ndarray]:
        return {entry: values[place] for entry, place in self._by_entry.items()}

    def mu(self, values: np.ndarray, time: float) -> np.ndarray:
        if self._multiple is not None and (
            self.solve.is_diagonal or not on_any_rank(self._system.comm, values[self._fixed].any())
        ):
            return self._multiple * values
        gradient = self.stiffness(values)
        if self.nodal_terms:
            gradient = gradient.copy()
            self.nodal_terms.add_gradient(self._views(values), self._views(gradient))
        if self._others:
            self._system.time.set_clock(time)
            gradient = gradient + self._force(self.whole(values))[self.dofs]
        return self.solve(gradient)

    def energy(self, values: np.ndarray) -> float:
        """The partition's part of an H without t, up to a constant."""
        own = values.dot(self.stiffness(values)) / 2
        if self.nodal_terms:
            own += self.nodal_terms.value(self._views(values))
        others = self._others(self.whole(values)) if self._others else 0
        return added(self._system.comm, own) + others

    def curvature(self, level: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The Hessian at a whole `level` and at the time on the clock, times `direction`."""
        result = self.stiffness(direction)
        if self.is_linear:
            return result
        return result + self._curvature(level, self.whole(direction))[self.dofs]
