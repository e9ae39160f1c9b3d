"""A system as positions and momenta, each of which is driven by the other's part of H."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
from mpi4py import MPI

from ...backend.vectors import components, on_any_rank
from ...solvers.mass import MassOptions
from ...structure.linear_invariants import Without
from ...structure.nodal_map import fit_nodal_map
from ...structure.probes import Probe, constant_fields
from ...structure.separation import anchored_entries, positions
from ...symbolic.forms import depends_on, total
from ..equation.semi_discrete import SemiDiscreteSystem
from .exchange import Exchange
from .partition import Partition


class Drive:
    """Takes the μ of one partition to the rate of the other, as the skew operator does."""

    def __init__(
        self, matrix: np.ndarray, source: Partition, target: Partition, comm: MPI.Comm
    ) -> None:
        pairs = [(i, j) for i in source.places for j in target.places if matrix[i, j]]
        self._links = [(source.places[i], target.places[j], matrix[i, j]) for i, j in pairs]
        leaks = any((source.free[i] & ~target.free[j]).any() for i, j, _ in self._links)
        self._target = target
        self._projects = on_any_rank(comm, leaks)

    def moved(self, values: np.ndarray, mu: np.ndarray, length: float) -> np.ndarray:
        """The target's `values` after such a time."""
        result = np.zeros_like(values) if self._projects else values.copy()
        for source, target, factor in self._links:
            result[target] += (length * factor) * mu[source]
        return values + self._target.solve(self._target.mass(result)) if self._projects else result

    def __call__(self, mu: np.ndarray) -> np.ndarray:
        return self.moved(np.zeros(self._target.free.size), mu, 1)


class SeparableSystem:
    """The `Mechanics` of a system, on arrays. `drives[i]` gives the rate of `both[i]`.

    For each call of `exchange`, `powers` gains the weight, and this rank's shares of the power that
    is dissipated and supplied.
    """

    def __init__(self, system: SemiDiscreteSystem, method: MassOptions, by_nodes: bool) -> None:
        """`by_nodes` allows lumped terms to do without their kernels."""
        matrix = _canonical(system)
        H = system.hamiltonian
        chosen = positions(total([H.quadratic, H.rest]), system.u, matrix)
        if chosen is None:
            _refuse(
                "H is not the sum of a part in the positions and a part in the momenta",
                "For a Schrödinger equation use PAVF() or Furihata(), and otherwise AVF().",
            )
        q, p = self.both = [Partition(system, x, method, by_nodes) for x in (chosen, ~chosen)]
        self.drives = Drive(matrix, p, q, system.comm), Drive(matrix, q, p, system.comm)
        self._system = system
        self.loads = Exchange(system)
        touched = self.loads.damped | self.loads.driven
        self.exchanges: Sequence[bool] = [bool(each.entries & touched) for each in self.both]
        self.powers: list[tuple[float, float, float]] = []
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

    def joined(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """The level that has these positions and momenta."""
        level = np.empty(self._movable.size)
        for partition, own in zip(self.both, values, strict=True):
            level[partition.dofs] = own
        return level

    def mu(self, side: int, values: np.ndarray, time: float) -> np.ndarray:
        return self.both[side].mu(values, time)

    def driven(
        self, side: int, values: np.ndarray, other_mu: np.ndarray, length: float
    ) -> np.ndarray:
        return self.drives[side].moved(values, other_mu, length)

    def with_data(self, side: int, values: np.ndarray, time: float) -> np.ndarray:
        boundary = self._system.boundary
        if not boundary.moving:
            return values
        partition = self.both[side]
        ours, places = partition.among(boundary.nodes)
        moved = values.copy()
        moved[places] = boundary.at(time)[ours]
        return _dragging(partition, values, moved)

    def exchange(
        self,
        side: int,
        values: Sequence[np.ndarray],
        mu: Sequence[np.ndarray],
        time: float,
        weight: float,
    ) -> np.ndarray:
        dofs = self.both[side].dofs
        level = self.joined(values)
        self._system.time.set_clock(time)
        source = self.loads.source(level, time)[dofs]
        friction = self.loads.friction(level, self.joined(mu))[dofs]
        rate = self.both[side].solve(source - friction)
        dissipated = mu[side] @ friction
        if self._system.boundary_mu.active:
            # The dissipation also acts on the Dirichlet nodes, where `mu` is zero.
            on_boundary = self._system.boundary_mu.values(level)
            full = [_dragged(*pair, on_boundary) for pair in zip(self.both, mu, strict=True)]
            dissipated = full[side] @ self.loads.friction(level, self.joined(full))[dofs]
        self.powers.append((weight, dissipated, mu[side] @ source))
        return rate

    def admitted(self, change: np.ndarray) -> np.ndarray:
        """`change`, without what would alter Dirichlet data or a free body's total momentum."""
        return self._without_totals(change * self._movable)

    def admitted_transposed(self, load: np.ndarray) -> np.ndarray:
        return self._without_totals.transposed(load) * self._movable


def _dragged(partition: Partition, values: np.ndarray, data: np.ndarray) -> np.ndarray:
    """`values` with the Dirichlet nodes of the level `data`, which drag the others along."""
    return _dragging(partition, values, np.where(partition.free, values, data[partition.dofs]))


def _dragging(partition: Partition, values: np.ndarray, moved: np.ndarray) -> np.ndarray:
    if partition.solve.is_diagonal:
        return moved
    return moved - partition.solve(partition.mass(moved - values))


def _canonical(system: SemiDiscreteSystem) -> np.ndarray:
    """The operator as a matrix on the components, whatever their Dirichlet conditions."""
    forms = total([system.forms.skew, system.forms.mass])
    matrix = None
    if system.algebraic or system.multipliers:
        _refuse("u has algebraic fields" if system.algebraic else "u has multipliers")
    if system.defined or system.boundary_mu.data:
        _refuse("u has defined fields" if system.defined else "there are mu_bcs")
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
