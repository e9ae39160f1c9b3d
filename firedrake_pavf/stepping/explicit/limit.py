"""The longest step at which a composition is stable."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import zip_longest

import numpy as np
from firedrake import ConvergenceError
from scipy.optimize import bisect

from ... import roundoff
from ...backend.vectors import norms
from ...magnitudes import SMALL
from ...schemes.rule import Composition
from ...structure.lanczos import Operator, lanczos
from ...structure.probes import random_generator
from ..equation.semi_discrete import SemiDiscreteSystem
from .partition import Partition
from .separable import SeparableSystem

_MODES = np.linspace(0, 1, 65)[:, None], np.linspace(0, 1, 5)  # shares of the highest ω and γ


class Limit:
    """Bounds the highest frequency and rate of damping at a state, only as closely as it must."""

    def __init__(
        self, system: SemiDiscreteSystem, partitions: SeparableSystem, composition: Composition
    ) -> None:
        self._system = system
        self._partitions = partitions
        self._composition = composition
        self.is_fixed = partitions.loads.is_linear and all(x.is_linear for x in partitions.both)
        self.known: float | None = None  # as last measured in full
        self._passed = 0.0
        self._record = 0.0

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

    def watch(
        self, force: np.ndarray, before: np.ndarray, level: np.ndarray, time: float, dt: float
    ) -> None:
        """Check afresh if the change of the force in a step is twice its record.

        An unstable mode is fast, so it shows there long before it shows in u. The projection would
        hold the energy of an unstable run, and so hide that it is one.
        """
        if self.is_fixed:
            return
        (size,) = norms(self._system.comm, force - before, [slice(None)])
        if 2 * self._record < size < math.inf:
            if self._record:
                self.check(level, time, dt, afresh=True)
            self._record = size

    def __call__(self, level: np.ndarray, time: float) -> float:
        if self.known is None:
            *_, rates = self._bounds(level, time)
            self._passed = self.known = _longest(self._composition, *rates)
        return self.known

    def _bounds(self, level: np.ndarray, time: float) -> Iterator[tuple[float, float]]:
        """Closer and closer upper bounds of ω and γ."""
        q, p = self._partitions.both
        to_q, to_p = self._partitions.drives
        loads = self._partitions.loads
        self._system.time.set_clock(time)

        def curvature(partition: Partition, direction: np.ndarray) -> np.ndarray:
            return partition.curvature(level, direction) * partition.free

        def friction(partition: Partition, force: np.ndarray) -> np.ndarray:
            mu = partition.whole(partition.solve(force))
            return partition.solve(loads.friction(level, mu)[partition.dofs])

        def mobility(force: np.ndarray) -> np.ndarray:
            return -to_q(p.solve(curvature(p, to_p(q.solve(force)))))

        metrics = [(q, mobility)]
        metrics += [(x, partial(friction, x)) for x in (q, p) if x.entries & loads.damped]
        searches = [self._largest(x, partial(curvature, x), metric) for x, metric in metrics]
        found = [0.0] * len(searches)
        with self._system.work.uncounted():
            for latest in zip_longest(*searches):
                found = [old if x is None else x for old, x in zip(found, latest, strict=True)]
                yield math.sqrt(found[0]), sum(found[1:])

    def _largest(self, partition: Partition, matrix: Operator, metric: Operator) -> Iterator[float]:
        """Upper bounds of the eigenvalues of the product of two symmetric matrices.

        From a random start, k steps of Lanczos' method miss the largest by less than (ln n / 2k)²
        of it. There is a new bound whenever that margin has halved.
        """
        space = self._system.space
        start = random_generator(space).standard_normal(partition.free.size)
        start *= partition.free * partition.solve.diagonal**0.5
        last = 1.0
        try:
            for steps, found in enumerate(lanczos(space.comm, start, matrix, metric), 1):
                margin = 0 if found.is_complete else (math.log(space.dim()) / (2 * steps)) ** 2
                if margin < max(last / 2, SMALL):
                    yield max(found.ritz_values()[-1], 0) / (1 - margin)
                    last = margin
                if margin < SMALL:
                    return
        except FloatingPointError:
            raise ConvergenceError("the second derivative of H is not finite") from None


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
    return bool(np.maximum(determinant, abs(trace) - determinant).max() <= 1 + roundoff.SOLVE)


def _longest(composition: Composition, frequency: float, damping: float) -> float:
    if not frequency + damping:
        return math.inf
    unstable = 1 / (frequency + damping)
    while _is_stable(composition, unstable, frequency, damping):
        unstable *= 2
    margin = SMALL**2 * unstable
    edge = bisect(
        lambda dt: _is_stable(composition, dt, frequency, damping) - 1 / 2, 0, unstable, xtol=margin
    )
    return float(edge - 2 * margin)
