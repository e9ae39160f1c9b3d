"""Algebraic fields that H fixes only up to a constant."""

import numpy as np
import pytest
from equations import Case, distance, sweep
from firedrake import *

from firedrake_pavf import AVF, PAVF, Furihata, HamiltonianSystem


def plasma(screening=0.0):
    """iψₜ = −ψₓₓ + φψ, with −φₓₓ + κφ = |ψ|² less any mean. ψ's phase feels the mean of φ."""
    mesh = PeriodicIntervalMesh(12, 2 * pi)
    V, (x,), screening = FunctionSpace(mesh, "CG", 3), SpatialCoordinate(mesh), Constant(screening)
    z = Function(W := VectorFunctionSpace(mesh, "CG", 3, dim=2) * V)
    (psi, phi), (mu, _), (v, _) = split(z), TrialFunctions(W), TestFunctions(W)
    field = phi * dot(psi, psi) - (phi.dx(0) ** 2 + screening * phi**2) / 2
    z.sub(0).interpolate(as_vector([1 + cos(x) / 2, sin(x) / 4]))
    H = (dot(psi.dx(0), psi.dx(0)) + field) / 2 * dx
    case = Case(HamiltonianSystem(H, z, (mu[1] * v[0] - mu[0] * v[1]) * dx, algebraic=[1]))
    return case, screening


def by_fourier(end, x):
    from scipy.integrate import solve_ivp

    grid, k = np.arange(32) * np.pi / 16, np.fft.fftfreq(32, 1 / 32)

    def potential(psi):
        return np.fft.fft(abs(psi) ** 2) / np.where(k, k**2, np.inf)

    def rate(_, psi):
        return -1j * (np.fft.ifft(k**2 * np.fft.fft(psi)) + np.fft.ifft(potential(psi)) * psi)

    start = 1 + np.cos(grid) / 2 + 1j * np.sin(grid) / 4
    psi = solve_ivp(rate, (0, end), start, "DOP853", rtol=1e-10, atol=1e-10).y[:, -1]
    waves = np.exp(1j * np.outer(x, k)) / 32
    return waves @ np.fft.fft(psi), (waves @ potential(psi)).real


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("scheme", "error", "options"),
    [
        (AVF(order=4), 1e-4, {}),
        (PAVF(), 2e-3, {}),
        (Furihata(), 1e-3, {"fast_path": False}),
        (AVF(), 1e-3, {"restore_invariant": True}),
        (AVF(order=4), 1e-4, {"fast_path": False}),
    ],
)
@pytest.mark.grid(most=2)
def test_the_field_has_zero_mean_also_within_a_step(scheme, error, options):
    case, _ = plasma()
    assert case.stepper(scheme, 0.02, **options).run(1).drift().max() < 1e-12
    psi, phi = case.u.subfunctions
    x = Function(phi.function_space()).interpolate(
        SpatialCoordinate(phi.function_space().mesh())[0]
    )
    wave, potential = by_fourier(1, x.dat.data_ro)
    assert abs(assemble(phi * dx)) < 1e-14
    assert abs(psi.dat.data_ro @ [1, 1j] - wave).max() < error
    assert abs(phi.dat.data_ro - potential).max() < error


@sweep
def test_a_coefficient_may_fix_the_constant_or_free_it():
    (case, screening), (fresh, _) = plasma(), plasma(2)
    stepper = case.stepper(AVF(), 0.02)
    stepper.energy()
    screening.assign(2)
    stepper.run(0.1)
    fresh.stepper(AVF(), 0.02).run(0.1)
    assert distance(case.u, fresh.u) < 1e-12
    screening.assign(0)
    stepper.run(0.2)
    assert abs(assemble(case.u.sub(1) * dx)) < 1e-14
