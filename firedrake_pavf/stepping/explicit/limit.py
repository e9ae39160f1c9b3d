"""The longest step at which a composition is stable."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import count

import numpy as np
from firedrake import ConvergenceError
from scipy.linalg import eigvalsh_tridiagonal

from ...backend.vectors import norms, summed
from ...schemes.rule import Composition
from ...structure.probes import random_generator
from ..equation.semi_discrete import SemiDiscreteSystem
from .exchange import Exchange
from .separable import Partition, SeparableSystem

_PRECISION = 1e-3  # of an eigenvalue, and half that of the limit
_ROUND = 4  # steps of Lanczos' method between two looks at its result
_EXHAUSTED = 1e-16  # the share of a square that is left once the Krylov space is complete
_NEUTRAL = 1e-10  # growth in a step that is only round-off
_MODES = np.linspace(0, 1, 65)[:, None], np.linspace(0, 1, 5)  # shares of the highest ω and γ
_BISECTIONS = 20
Operator = Callable[[np.ndarray], np.ndarray]


class Limit:
    """Bounds the highest frequency and rate of damping at a state, only as closely as it must."""

    def __init__(
        self,
        system: SemiDiscreteSystem,
        partitions: SeparableSystem,
        exchange: Exchange,
        composition: Composition,
    ) -> None:
        self._system = system
        self._partitions = partitions
        self._exchange = exchange
        self._composition = composition
        self.is_fixed = exchange.is_linear and all(
            partition.is_linear for partition in partitions.both
        )
        self.known: float | None = None  # as last measured in full
        self._passed = 0.0

    def check(self, level: np.ndarray, time: float, dt: float, afresh: bool = False) -> None:
        """Raise if `dt` is beyond it. Unless `afresh`, an earlier verdict stands."""
        if abs(dt) <= self._passed and not afresh:
            return
        for rates in self._bounds(level, time):
            if _is_stable(self._composition, abs(dt), *rates):
                self._passed = abs(dt)
                self.known = None if afresh else self.known
                return
        self._passed = self.known = _longest(self._composition, *rates)
        damping = f", and rate of damping {rates[1]:.4g}" if rates[1] else ""
        raise ConvergenceError(
            f"dt is beyond Leapfrog's stability limit, which is {self.known:.4g} here, as the "
            f"highest frequency is {rates[0]:.4g}{damping}. AVF() and PAVF() have no such limit"
        )

    def __call__(self, level: np.ndarray, time: float) -> float:
        if self.known is None:
            *_, rates = self._bounds(level, time)
            self._passed = self.known = _longest(self._composition, *rates)
        return self.known

    def _bounds(self, level: np.ndarray, time: float) -> Iterator[tuple[float, float]]:
        """Closer and closer upper bounds of ω and γ."""
        (q, p) = self._partitions.both
        (to_q, to_p) = self._partitions.drives
        self._exchange.move_to(level, time)

        def curvature(partition: Partition) -> Operator:
            values = level[partition.dofs].copy()
            return lambda direction: partition.curvature(values, time, direction) * partition.free

        def friction(partition: Partition) -> Operator:
            def apply(force: np.ndarray) -> np.ndarray:
                mu = np.zeros_like(level)
                mu[partition.dofs] = partition.mass.solve(force)
                return partition.mass.solve(self._exchange.friction(mu)[partition.dofs])

            return apply

        inertia = curvature(p)

        def mobility(force: np.ndarray) -> np.ndarray:
            return -to_q(p.mass.solve(inertia(to_p(q.mass.solve(force)))))

        searches = [self._largest(q, mobility, curvature(q))]
        for partition in (q, p):
            if partition.entries & self._exchange.damped:
                searches.append(self._largest(partition, friction(partition), curvature(partition)))
        with self._system.work.uncounted():
            found = [0.0] * len(searches)
            while (latest := [next(each, None) for each in searches]) != [None] * len(searches):
                found = [
                    old if new is None else new for old, new in zip(found, latest, strict=True)
                ]
                yield math.sqrt(found[0]), sum(found[1:])

    def _largest(
        self, partition: Partition, metric: Operator, stiffness: Operator
    ) -> Iterator[float]:
        """Upper bounds of the eigenvalues of the product of two symmetric matrices, by Lanczos.

        From a random start, k steps miss the largest by less than (ln n / 2k)² of it.
        """
        comm = self._system.comm
        logarithm = math.log(self._system.space.dim())
        new = random_generator(self._system.space).standard_normal(partition.free.size)
        new *= partition.free * partition.mass.diagonal**0.5
        old = np.zeros_like(new)
        image = metric(new)
        square = float(summed(comm, new @ image))
        sign = math.copysign(1, square)
        diagonal = list[float]()
        beside = list[float]()
        for steps in count(1) if square else ():
            length = math.sqrt(abs(square))
            vector = new / length
            image = image / length
            new = stiffness(image)
            diagonal.append(sign * float(summed(comm, new @ image)))
            new -= diagonal[-1] * vector + length * old
            old = vector
            image = metric(new)
            square = float(summed(comm, new @ image))
            if not math.isfinite(square):
                raise ConvergenceError("the second derivative of H is not finite")
            is_exhausted = sign * square <= _EXHAUSTED * diagonal[-1] ** 2
            margin = 0 if is_exhausted else (logarithm / (2 * steps)) ** 2
            if is_exhausted or (steps % _ROUND == 0 and margin < 1 / 2):
                yield max(eigvalsh_tridiagonal(diagonal, beside)[-1], 0) / (1 - margin)
                if margin < _PRECISION:
                    return
            beside.append(math.sqrt(abs(square)))
        yield 0.0


def gains(
    partitions: SeparableSystem, level: np.ndarray, time: float, system: SemiDiscreteSystem
) -> np.ndarray:
    """The norm of the rate of each field, if the other partition had rough values of their norm."""
    rates = np.zeros_like(level)
    for partition, other, drive in zip(
        partitions.both, partitions.both[::-1], partitions.drives, strict=True
    ):
        values = level[other.dofs].copy()
        noise = random_generator(system.space).choice([-1.0, 1.0], values.size)
        size, unit = (norms(system.comm, x, [slice(None)])[0] for x in (values, noise))
        force = other.curvature(values, time, noise * (size / unit))
        rates[partition.dofs] = drive(other.mass.solve(force))
    return np.nan_to_num(system.norms(rates), posinf=0)


def _is_stable(composition: Composition, dt: float, frequency: float, damping: float) -> bool:
    """On q″ + γq′ + ω²q = 0, for all ω and γ up to these."""
    squares = (dt * frequency * _MODES[0]) ** 2
    rates = dt * damping * _MODES[1]
    q, p = np.eye(2)[:, :, None, None]  # the two columns of the matrix of a step
    for kick, drift in zip(composition.kicks, (*composition.drifts, 0), strict=True):
        slopes: Sequence[np.ndarray] = []
        for node in composition.nodes:
            slopes = [*slopes, -squares * q - rates * (p + node * kick * sum(slopes[-1:]))]
        p = p + kick * sum(w * x for w, x in zip(composition.weights, slopes, strict=True))
        q = q + drift * p
    trace = q[0] + p[1]
    determinant = q[0] * p[1] - q[1] * p[0]
    return bool(((determinant <= 1 + _NEUTRAL) & (abs(trace) <= 1 + determinant + _NEUTRAL)).all())


def _longest(composition: Composition, frequency: float, damping: float) -> float:
    if not frequency + damping:
        return math.inf
    stable = 0.0
    unstable = 1 / (frequency + damping)
    while _is_stable(composition, unstable, frequency, damping):
        unstable *= 2
    for _ in range(_BISECTIONS):
        middle = (stable + unstable) / 2
        if _is_stable(composition, middle, frequency, damping):
            stable = middle
        else:
            unstable = middle
    return stable
