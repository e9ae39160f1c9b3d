"""Small problems that are hard on a step controller, each also written out for SciPy.

All are on lumped P1, with no flux at the ends, so that the semi-discrete equations are the usual
finite differences. They share four systems, whose numbers are Constants.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from firedrake import *
from scipy.integrate import solve_ivp

from firedrake_pavf import HamiltonianSystem

CELLS = 16
NODES = np.linspace(0, 1, CELLS + 1)
LUMPED = dx(scheme="KMV", degree=1)


def laplacian(y: np.ndarray) -> np.ndarray:
    return np.diff(np.concatenate([y[1:2], y, y[-2:-1]]), 2) * CELLS**2


@dataclasses.dataclass(frozen=True)
class Problem:
    """H = ∫ κqₓ²/2 + a(q − c)²/2 + b(q − c)⁴/4, and for a wave p²/2.

    A `kind` is "wave", "flow" down the gradient, "diffusion" with a conserved ∫q, or "drift", the
    Schrödinger equation. The load is cos πx + `mean`, times a wavelet, a tone or a switch.
    """

    kind: str
    end: float
    q: Callable = np.zeros_like
    kappa: float = 1
    a: float = 0
    b: float = 0
    c: float = 0
    damping: float = 0
    mean: float = 0
    wavelet: tuple[float, float, float] = (0, 0, 1)  # amplitude, delay, frequency
    tone: tuple[float, float] = (0, 0)  # amplitude, frequency
    switch: tuple[float, float] = (0, 0)  # amplitude, time
    start: float = 0
    features: tuple[float, ...] = ()  # times that SciPy must not step over

    def shifted(self, origin: float = 0, constant: float = 0) -> "Problem":
        """The same problem, with another origin of time or of q."""
        return dataclasses.replace(self, start=self.start + origin, c=self.c + constant)

    def _load(self, t, number, exp, sin, step):
        (height, delay, frequency), (loudness, pitch), (weight, moment) = (
            map(number, part) for part in (self.wavelet, self.tone, self.switch)
        )
        s = (pi * frequency * (t - delay)) ** 2
        pulse = height * (1 - 2 * s) * exp(-s)
        return pulse + loudness * sin(pi * pitch * t) ** 2 + weight * step(t, moment)

    def build(self, mesh=None) -> tuple[HamiltonianSystem, Constant]:
        mesh = mesh or UnitIntervalMesh(CELLS)
        V, (x,), t = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(self.start)
        kappa, a, b, c, damping, mean = map(
            Constant, (self.kappa, self.a, self.b, self.c, self.damping, self.mean)
        )
        W = V * V if self.kind in ("wave", "drift") else V
        z, mu, v = Function(W), TrialFunction(W), TestFunction(W)
        z.subfunctions[0].dat.data[:] = self.c + self.q(mesh.coordinates.dat.data_ro)
        q, p = split(z) if len(W) > 1 else (z, 0)
        forms, square = {}, (q - c) ** 2 + (p**2 if self.kind == "drift" else 0)
        H = kappa * q.dx(0) ** 2 / 2 + a * square / 2 + b * square**2 / 4
        if len(W) > 1:
            H += p**2 / 2 if self.kind == "wave" else kappa * p.dx(0) ** 2 / 2
            forms["operator"] = (mu[1] * v[0] - mu[0] * v[1]) * LUMPED
        if self.kind == "wave":
            forms["dissipation"] = damping * mu[1] * v[1] * LUMPED
        elif len(W) == 1:
            forms["dissipation"] = (mu * v if self.kind == "flow" else mu.dx(0) * v.dx(0)) * LUMPED
        if self.kind in ("wave", "flow"):
            since = t - Constant(self.start)
            load = self._load(since, Constant, exp, sin, lambda t, at: conditional(t > at, 1, 0))
            forms["source"] = load * (cos(pi * x) + mean) * (v[1] if len(W) > 1 else v) * LUMPED
        return HamiltonianSystem(H * LUMPED, z, mass=inner(mu, v) * LUMPED, **forms), t

    def state(self, z: Function) -> np.ndarray:
        """The fields of `z` in the order of the nodes, with c taken from q."""
        order = np.argsort(z.function_space().mesh().unique().coordinates.dat.data_ro)
        found = np.array([part.dat.data_ro[order] for part in z.subfunctions])
        found[0] -= self.c
        return found

    def _rate(self, t: float, y: np.ndarray) -> np.ndarray:
        q, p = y[: CELLS + 1], y[CELLS + 1 :]
        force = self.a + self.b * (q**2 + (p**2 if self.kind == "drift" else 0))
        mu = force * q - self.kappa * laplacian(q)
        load = self._load(t, float, np.exp, np.sin, np.greater)
        load = load * (np.cos(np.pi * NODES) + self.mean)
        if self.kind == "wave":
            return np.concatenate([p, load - mu - self.damping * p])
        if self.kind == "drift":
            return np.concatenate([force * p - self.kappa * laplacian(p), -mu])
        return load - mu if self.kind == "flow" else laplacian(mu)

    def reference(self) -> np.ndarray:
        """The fields at the end, by SciPy."""
        y, times = self.q(NODES), np.append(np.linspace(0, self.end, 21), self.features)
        times = np.unique(times.round(13))
        load = abs(self.wavelet[0] or self.tone[0] or self.switch[0])
        y = np.concatenate([y, 0 * y]) if self.kind in ("wave", "drift") else y
        # LSODA breaks down on numbers that are about to underflow.
        method = "LSODA" if self.kind in ("flow", "diffusion") and y.any() else "DOP853"
        for span in zip(times, times[1:], strict=False):
            size = max(abs(y).max(), 1e-3 * load)

            def rate(t: float, y: np.ndarray, size: float = size) -> np.ndarray:
                return self._rate(t, size * y) / size

            options = {"rtol": 1e-12, "atol": 1e-12, "first_step": 1e-6 * (span[1] - span[0])}
            solution = solve_ivp(rate, span, y / size, method, **options)
            assert solution.success, solution.message
            y = size * solution.y[:, -1]
        return y.reshape(-1, CELLS + 1)

    def error(self, z: Function, reference: np.ndarray) -> float:
        unit = abs(reference).max()
        return float(
            np.linalg.norm((self.state(z) - reference) / unit) / np.linalg.norm(reference / unit)
        )


def cosine(size: float, waves: int = 1) -> Callable:
    return lambda x: size * np.cos(waves * np.pi * x)


PROBLEMS = {
    # Stiff
    "heat from a step": Problem("flow", 0.3, lambda x: np.sign(0.5 - x)),
    "heat decaying by 1e-5": Problem("flow", 1.2, cosine(1)),
    "Allen-Cahn, coarsening": Problem(
        "flow", 6, lambda x: 0.3 + 0.6 * np.cos(3 * np.pi * x), kappa=0.01, a=-1, b=1
    ),
    "heavily damped string": Problem("wave", 100, cosine(1), damping=1e3),
    # Driven
    "periodic heating": Problem(
        "flow", 1, cosine(0.1), mean=1, tone=(1, 10), features=tuple(np.arange(1, 20) / 20)
    ),
    "string near resonance": Problem("wave", 6, cosine(0.1), a=1, b=1, damping=0.2, tone=(1, 0.5)),
    "short pulse after a decay": Problem(
        "flow", 20.1, cosine(1), wavelet=(100, 20, 20), features=(19.8, 19.95, 20)
    ),
    # From rest
    "late wavelet": Problem("wave", 13, wavelet=(1, 10, 1), features=(7, 9, 10)),
    "wavelet of size 1e-200": Problem("wave", 4, wavelet=(1e-200, 2, 1), features=(1, 2)),
    "load switched on": Problem("wave", 4, a=1, b=1, switch=(3, np.e), features=(np.e,)),
    # Unstable
    "Cahn-Hilliard from 1e-6": Problem("diffusion", 0.9, cosine(1e-6, 2), kappa=0.01, a=-1, b=4),
    "buckling from 1e-8": Problem("wave", 10, cosine(1e-8, 0), a=-4, b=4),
    "modulated plane wave": Problem(
        "drift", 6, lambda x: 1 + 1e-3 * np.cos(np.pi * x), kappa=0.1, b=-1
    ),
    # Oscillatory
    "string": Problem("wave", 5, cosine(1)),
    "Duffing string": Problem("wave", 2, cosine(1), a=1, b=10),
    "slow and small fast wave": Problem("wave", 3, lambda x: 1 + 1e-3 * np.cos(6 * np.pi * x), a=1),
}
