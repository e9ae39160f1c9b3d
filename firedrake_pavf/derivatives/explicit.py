"""The level after a step of Leapfrog, as a node. It follows `ExplicitStep`, on whole levels."""

from functools import partial

import numpy as np
from firedrake import Function, TestFunction

from ..solvers.problems.formulation import applied
from ..stepping.explicit.separable import Partition
from ..stepping.explicit.step import Leapt, P, Q, inside, margin_of, turns_of
from ..symbolic.entries import entries_of_arguments
from ..symbolic.forms import differentiate, substitute
from .data import Data
from .graph import Node, Sum, dot, times
from .implicit import Outcome
from .implicit_function import ImplicitFunction, solve_for_a_number
from .instant import energy
from .linearisation_point import LinearisationPoint
from .terms import FormTerm, MatrixTerm


class _Terms:
    def __init__(self, linearisation: LinearisationPoint, step: Leapt) -> None:
        system = linearisation.system
        parameters = linearisation.system.parameters
        self.state = Function(system.space)
        self.mu = Function(system.space)
        at_state = {system.u: self.state}
        test = TestFunction(system.space)
        self.mass = MatrixTerm(system.forms.mass, parameters, symmetric=True)
        self.hessian = MatrixTerm(
            system.forms.hessian(system.hamiltonian.quadratic), parameters, True
        )
        self.skew = MatrixTerm(system.forms.skew, parameters)
        forms = [
            differentiate(partition.rest, system.u, test) for partition in step.partitions.both
        ]
        forms += [applied(system.forms.dissipation, self.mu), system.forms.source]
        *self.forces, self.friction, self.source = (
            None if x.empty() else FormTerm(substitute(x, at_state), parameters) for x in forms
        )
        touched = entries_of_arguments(system.forms.dissipation) | entries_of_arguments(
            system.forms.source
        )
        self.exchanges = [bool(partition.entries & touched) for partition in step.partitions.both]
        self.masks = [np.zeros(linearisation.size, dtype=bool) for _ in step.partitions.both]
        for mask, partition in zip(self.masks, step.partitions.both, strict=True):
            mask[partition.dofs] = True


class Leapfrog:
    def __init__(self, linearisation: LinearisationPoint, step: Leapt) -> None:
        assert step.rule.composition
        self._linearisation = linearisation
        self._step = step
        self._composition = step.rule.composition
        self._terms = linearisation.kept("leapfrog", lambda: _Terms(linearisation, step))
        self._margin = margin_of(step.time, step.dt)
        self._work = list[Node]()

    def _time(self, fraction: float) -> float:
        return inside(self._step.time, self._step.dt, fraction, self._margin)

    def __call__(self, start: Node, result: np.ndarray) -> Outcome:
        linearisation = self._linearisation
        step = self._step
        turns = turns_of(self._composition)
        level = start
        clocks = [0.0, 0.0]
        for moving, until in turns:
            mu = self._mu(1 - moving, level, clocks[1 - moving])
            level = self._moved(moving, level, mu, clocks, until)
            clocks[moving] = until
        target = Sum([energy(linearisation, start, step.time), *self._work])
        if step.rescaling is None:
            return Outcome(level, partial(self._gradient, level), target)
        comm = linearisation.system.comm
        partitions = step.partitions
        momenta = level * self._terms.masks[P]
        direction = momenta.mapped(partitions.admitted, partitions.admitted_transposed)

        def excess(amount: Node) -> Node:
            shifted = (level + times(amount, direction, comm)).valued(result)
            return energy(linearisation, shifted, step.time) - target

        amount = ImplicitFunction(np.full((1, 1), step.rescaling), excess, solve_for_a_number)
        level += times(amount, direction, comm)
        return Outcome(level, partial(self._gradient, level), target)

    def _gradient(self, level: Node, increment: Node) -> Node:
        partitions = self._step.partitions
        mu = self._mu(Q, level, 1) + self._mu(P, level, 1)
        return mu.mapped(partitions.admitted, partitions.admitted_transposed)

    def _over_the_mass(self, partition: int, load: Node) -> Node:
        linearisation = self._linearisation
        own = self._step.partitions.both[partition]
        solve = partial(_solved, own)
        if not linearisation.varies_in(linearisation.system.forms.mass):
            return load.mapped(solve, solve)

        def residual_at(z: Node) -> Node:
            return Sum([self._terms.mass(linearisation, z), -1 * load])

        guess = solve(load.value[0])[None]
        return ImplicitFunction(guess, residual_at, lambda action, rows, _: -solve(rows[0])[None])

    def _mu(self, partition: int, level: Node, fraction: float) -> Node:
        linearisation = self._linearisation
        terms = self._terms
        force = terms.forces[partition]
        settings = linearisation.at(self._time(fraction))
        others = force(linearisation, {terms.state: level}, settings) if force else None
        return self._over_the_mass(partition, Sum([terms.hessian(linearisation, level), others]))

    def _moved(self, moving: int, level: Node, mu: Node, clocks: list[float], until: float) -> Node:
        since = clocks[moving]
        composition = self._composition
        length = (until - since) * self._step.dt
        slope = drive = length * self._over_the_mass(
            moving, Sum([self._terms.skew(self._linearisation, mu)])
        )
        if not self._terms.exchanges[moving]:
            return self._with_data(moving, level + drive, until)
        change = []
        time = self._time(clocks[1 - moving])
        for node, weight in zip(composition.nodes, composition.weights, strict=True):
            fraction = since + node * (until - since)
            stage = self._with_data(moving, level + node * slope, fraction) if node else level
            own = self._mu(moving, stage, fraction)
            load = self._exchange(stage, own + mu, time)
            slope = drive + length * self._over_the_mass(moving, load)
            if weight:
                change.append(weight * slope)
                self._work.append(weight * length * dot(own, load, self._linearisation.system.comm))
        return self._with_data(moving, Sum([level, *change]), until)

    def _exchange(self, level: Node, mu: Node, time: float) -> Node:
        linearisation = self._linearisation
        terms = self._terms
        known = {terms.state: level, terms.mu: mu}
        settings = linearisation.at(time)
        friction = -1 * terms.friction(linearisation, known, settings) if terms.friction else None
        return Sum(
            [friction, terms.source(linearisation, known, settings) if terms.source else None]
        )

    def _with_data(self, moving: int, level: Node, fraction: float) -> Node:
        linearisation = self._linearisation
        time = self._step.time + fraction * self._step.dt
        if not linearisation.system.boundary.moving:
            return level
        change = (
            Data.of(linearisation).imposed(linearisation, level, time) - level
        ) * self._terms.masks[moving]
        return (
            level
            + change
            - self._over_the_mass(moving, Sum([self._terms.mass(linearisation, change)]))
        )


def _solved(partition: Partition, load: np.ndarray) -> np.ndarray:
    result = np.zeros_like(load)
    result[partition.dofs] = partition.mass.solve(load[partition.dofs])
    return result
