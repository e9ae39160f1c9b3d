"""Polynomials in time over one step, in the orthonormal Legendre basis Pⱼ of [0, 1].

A step of order 2s has u(ξ) = U + Σⱼ Zⱼ ∫₀^ξ Pⱼ for j < s, so that u′ = Σⱼ Zⱼ Pⱼ and Z₀ is the
increment.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike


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


@cache
def gauss_values(stages: int, derivative: int = 0) -> np.ndarray:
    """`basis` at as many Gauss points as there are stages."""
    return basis(stages, gauss(stages)[0], derivative)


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


@cache
def by_parts(stages: int) -> tuple[np.ndarray, np.ndarray]:
    """Fractions of a step, and the matrix that takes the changes of a function there to its Zⱼ."""
    nodes, weights = gauss(stages)
    rows = np.vstack([-weights[:, None] * basis(stages, nodes, 1), basis(stages, 1)])
    is_needed = rows.any(axis=1)
    return np.append(nodes, 1)[is_needed], rows[is_needed].T


def restriction(stages: int, start: float, length: float) -> np.ndarray:
    """The matrix that takes the coefficients of a polynomial to those over a part of the step."""
    return moments(stages, stages) @ basis(stages, start + length * gauss(stages)[0])


@cache
def stage_scale(j: int) -> float:
    """Zⱼ is about this multiple of derivative j + 1 of u, with time measured in steps."""
    return math.factorial(j) / math.factorial(2 * j) / math.sqrt(2 * j + 1)


@cache
def error_constant(stages: int) -> float:
    """The error of a step on a linear problem is this multiple of derivative 2s + 1."""
    factorial = math.factorial
    return factorial(stages) ** 2 / factorial(2 * stages) / factorial(2 * stages + 1)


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


def at_gauss_points(stages: int, points: int, with_rate: bool = False) -> Sampling:
    """Gauss's rule for a form in u, or in u and u′."""
    nodes = gauss(points)[0]
    inputs = [basis(stages, nodes, -1), basis(stages, nodes)][: 1 + with_rate]
    starts = np.eye(len(inputs))[0]
    switches = np.zeros((points, 0))
    return Sampling(starts, np.stack(inputs, axis=1), switches, nodes, moments(stages, points))


def by_rates(stages: int) -> Sampling:
    """For a form in U and all the rates at the Gauss points, whose Constants choose one point."""
    mixing = np.vstack([np.zeros(stages), gauss_values(stages)])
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
