"""The level after a step of Leapfrog, as a node."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..stepping.equation.evaluator import Evaluator
from ..stepping.explicit.composition import P, Q, inside
from ..stepping.explicit.step import Leapt
from ..symbolic.forms import scaled
from .data import Data
from .graph import Node, Sum, dot, times
from .implicit import Outcome
from .implicit_function import ImplicitFunction, solve_for_a_number
from .instant import evaluated, inverted
from .linearisation_point import LinearisationPoint
from .terms import MatrixTerm


class _Terms:
    def __init__(self, point: LinearisationPoint, step: Leapt) -> None:
        forms = point.system.forms
        hessian = forms.hessian(point.system.hamiltonian.quadratic)
        self.mass = MatrixTerm(forms.mass, forms.parameters, symmetric=True)
        self.hessian = MatrixTerm(hessian, forms.parameters, symmetric=True)
        self.skew = MatrixTerm(forms.skew, forms.parameters)
        # For each side its force, and then the dissipation and the source.
        forces = ([forms.gradient(partition.rest)] for partition in step.partitions.both)
        *self.forces, self.exchange = (
            [Evaluator[np.ndarray](forms, x) for x in some if not x.empty()]
            for some in (*forces, [scaled(-1, forms.dissipation), forms.source])
        )
        self.masks = [x.whole(np.ones(x.free.size)) for x in step.partitions.both]


class _Mechanics:
    """The `Mechanics` of a system, on nodes. Each is a whole level, and zero on the other side."""

    def __init__(self, point: LinearisationPoint, step: Leapt) -> None:
        self._point = point
        self._partitions = step.partitions.both
        self.terms = point.kept("leapfrog", lambda: _Terms(point, step))
        self.exchanges = step.partitions.exchanges
        self.work = list[Node]()

    def _over_the_mass(self, side: int, load: Node) -> Node:
        point = self._point
        partition = self._partitions[side]

        def solve(values: np.ndarray) -> np.ndarray:
            return partition.whole(partition.solve(values[partition.dofs]))

        if not point.varies_in(point.system.forms.mass):
            return load.mapped(solve, solve)
        return inverted(lambda z: Sum([self.terms.mass(point, z)]), solve, load)

    def mu(self, side: int, values: Node, time: float) -> Node:
        point = self._point
        others = (evaluated(point, x, point.at(time), values) for x in self.terms.forces[side])
        return self._over_the_mass(side, Sum([self.terms.hessian(self._point, values), *others]))

    def driven(self, side: int, values: Node, other_mu: Node, length: float) -> Node:
        load = Sum([self.terms.skew(self._point, other_mu)])
        return values + length * self._over_the_mass(side, load)

    def with_data(self, side: int, values: Node, time: float) -> Node:
        point = self._point
        if not point.system.boundary.moving:
            return values
        change = (Data.of(point).imposed(point, values, time) - values) * self.terms.masks[side]
        return values + change - self._over_the_mass(side, Sum([self.terms.mass(point, change)]))

    def exchange(
        self, side: int, values: Sequence[Node], mu: Sequence[Node], time: float, weight: float
    ) -> Node:
        point = self._point
        given = Sum(values), Sum(mu)
        load = Sum(evaluated(point, x, point.at(time), *given) for x in self.terms.exchange)
        self.work.append(weight * dot(mu[side], load, self._point.system.comm))
        return self._over_the_mass(side, load)


def leapt(point: LinearisationPoint, step: Leapt, start: Node, result: np.ndarray) -> Outcome:
    """The step from `start`, which has come to `result`."""
    comm = point.system.comm
    mechanics = _Mechanics(point, step)
    values = [start * mask for mask in mechanics.terms.masks]
    force = mechanics.mu(Q, values[Q], inside(step.time, step.dt, 0))
    values, force = step.substeps(mechanics, values, force, step.time, step.dt)
    energy = partial(evaluated, point, point.manifold.energy, point.at(step.time))
    target = Sum([energy(start), *mechanics.work])

    def admitted(change: Node) -> Node:
        return change.mapped(step.partitions.admitted, step.partitions.admitted_transposed)

    def rescaled(amount: Node) -> Node:
        return Sum([*values, times(amount, admitted(values[P]), comm)])

    def gradient(increment: Node) -> Node:
        return admitted(
            force + mechanics.mu(P, level * mechanics.terms.masks[P], step.time + step.dt)
        )

    level: Node = Sum(values)
    if step.rescaling is not None:
        amount = ImplicitFunction(
            np.full((1, 1), step.rescaling),
            lambda amount: energy(rescaled(amount).valued(result)) - target,
            solve_for_a_number,
        )
        level = rescaled(amount)
    return Outcome(level, gradient, target)
