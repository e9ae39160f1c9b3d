"""Polynomials in time over one step, in the orthonormal Legendre basis Pⱼ of [0, 1].

A step of order 2s has u(ξ) = U + Σⱼ Zⱼ ∫₀^ξ Pⱼ for j < s, so that u′ = Σⱼ Zⱼ Pⱼ and Z₀ is the
increment.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy.linalg import eigh_tridiagonal


@cache
def gauss(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of Gauss's rule on [0, 1]."""
    nodes, weights = legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def basis(stages: int, at: ArrayLike, derivative: int = 0) -> np.ndarray:
    """Pⱼ, or a derivative, with a row for each point. The derivative −1 is the integral from 0."""
    series = np.diag(np.sqrt(2 * np.arange(stages) + 1.0))
    if derivative < 0:
        series = legendre.legint(series, lbnd=-1, scl=0.5)
    else:
        series = legendre.legder(series, derivative, scl=2)
    return legendre.legval(2 * np.atleast_1d(at) - 1.0, series).T


def moments(stages: int, points: int) -> np.ndarray:
    """The matrix that takes values at `points` Gauss points to the integrals against each Pⱼ."""
    nodes, weights = gauss(points)
    return basis(stages, nodes).T * weights


@cache
def integration(stages: int) -> np.ndarray:
    """X, which takes the Zⱼ to the integrals of u − U against each Pⱼ."""
    couplings = 0.5 / np.sqrt(4 * np.arange(1, stages) ** 2 - 1)
    matrix = np.diag(couplings, -1) - np.diag(couplings, 1)
    matrix[0, 0] = 0.5
    return matrix


def restriction(stages: int, start: float, length: float) -> np.ndarray:
    """The matrix that takes the coefficients of a polynomial to those over a part of the step."""
    return moments(stages, stages) @ basis(stages, start + length * gauss(stages)[0])


@cache
def stage_scale(j: int) -> float:
    """Zⱼ is about this multiple of derivative j + 1 of u, with time measured in steps."""
    return math.factorial(j) / math.factorial(2 * j) / math.sqrt(2 * j + 1)


class Sampling(NamedTuple):
    """Where a 1-form is evaluated during a step, and how it enters each stage's equation.

    At sample q, its input n is starts[n] U + Σₖ mixing[q, n, k] Zₖ, its Constants have the values
    switches[q], and the clock is at the fraction times[q] of the step. The result, times
    weights[j, q], is added to equation j.
    """

    starts: np.ndarray
    mixing: np.ndarray
    switches: np.ndarray
    times: np.ndarray
    weights: np.ndarray


def at_gauss_points(stages: int, points: int) -> Sampling:
    """Gauss's rule for a form in u."""
    nodes = gauss(points)[0]
    mixing = basis(stages, nodes, -1)[:, None]
    return Sampling(np.ones(1), mixing, np.zeros((points, 0)), nodes, moments(stages, points))


def by_rates(stages: int) -> Sampling:
    """For a form in U and all the rates at the Gauss points, whose Constants choose one point."""
    mixing = np.vstack([np.zeros(stages), basis(stages, gauss(stages)[0])])
    return Sampling(
        starts=np.eye(stages + 1)[0],
        mixing=np.stack([mixing] * stages),
        switches=np.eye(stages),
        times=np.zeros(stages),
        weights=moments(stages, stages),
    )


def at_the_increment() -> Sampling:
    """For a form in the unknown of a step with one stage, taken in the middle of the step."""
    one = np.ones((1, 1))
    return Sampling(np.zeros(1), one[None], np.zeros((1, 0)), np.full(1, 1 / 2), one)


@dataclass(frozen=True)
class Tableau:
    """The collocation method with `count` stages that shrinks infinitely fast modes by `rho_inf`.

    With 1 it is Gauss's method, of order 2s. Any less adds `damping` to the last diagonal entry of
    X, and costs one order. With 0 that gives Radau IIA.

    Unless it `damps_state`, forms read u at the nodes without that term. Then quadratic Casimirs
    stay exact, but a mode is damped only as far as it acts through μ.
    """

    count: int
    rho_inf: float = 1.0
    damps_state: bool = True

    @cached_property
    def damping(self) -> float:
        return (1 - self.rho_inf) / (1 + self.rho_inf) / (4 * self.count - 2)

    @cached_property
    def order(self) -> int:
        return 2 * self.count - bool(self.damping)

    @cached_property
    def error_constant(self) -> float:
        """The error of a step on a linear problem is this multiple of derivative `order` + 1."""
        s = self.count
        if self.damping:
            return self.damping * stage_scale(s - 1) ** 2
        return math.factorial(s) ** 2 / math.factorial(2 * s) / math.factorial(2 * s + 1)

    @cached_property
    def X(self) -> np.ndarray:
        """The matrix that takes the Zⱼ to the coefficients of u − U, as seen at the nodes."""
        matrix = integration(self.count).copy()
        matrix[-1, -1] += self.damping
        return matrix

    @cached_property
    def stiff_response(self) -> float:
        """The last Zⱼ of an infinitely fast mode of size 1."""
        return float(-np.linalg.inv(self.X)[-1, 0])

    @cached_property
    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and their weights, by the method of Golub and Welsch."""
        s = self.count
        if not self.damping:
            return gauss(s)
        j = np.arange(1, s)
        diagonal = 1 / 2 + s * self.damping * np.eye(s)[-1]
        nodes, vectors = eigh_tridiagonal(diagonal, j / (2 * np.sqrt(4 * j**2 - 1)))
        return np.minimum(nodes, 1), vectors[0] ** 2

    @cached_property
    def values(self) -> np.ndarray:
        """The Pⱼ, with a row for each node."""
        return basis(self.count, self.quadrature[0])

    @cached_property
    def moments(self) -> np.ndarray:
        """The inverse of `values`, which takes values at the nodes to coefficients."""
        return self.values.T * self.quadrature[1]

    @cached_property
    def integrals(self) -> np.ndarray:
        """The matrix that takes the Zⱼ to u − U at the nodes."""
        return self.damped_integrals if self.damps_state else self.values @ integration(self.count)

    @cached_property
    def damped_integrals(self) -> np.ndarray:
        """The matrix that takes the Zⱼ to the u − U at which a quadratic H is differentiated."""
        return basis(self.count, self.quadrature[0], -1)

    @cached_property
    def by_parts(self) -> tuple[np.ndarray, np.ndarray]:
        """Fractions of a step, and the matrix that takes a function's changes there to its Zⱼ."""
        nodes, weights = self.quadrature
        rows = np.vstack([-weights[:, None] * basis(self.count, nodes, 1), basis(self.count, 1)])
        is_needed = rows.any(axis=1)
        return np.append(nodes, 1)[is_needed], rows[is_needed].T

    def at_nodes(self) -> Sampling:
        """The quadrature for a form in u, in the damped u if that is another, and in u′."""
        states = [self.integrals] if self.damps_state else [self.integrals, self.damped_integrals]
        inputs = [*states, self.values]
        starts = np.append(np.ones(len(states)), 0)
        switches = np.zeros((self.count, 0))
        return Sampling(starts, np.stack(inputs, 1), switches, self.quadrature[0], self.moments)
