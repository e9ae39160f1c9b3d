"""conserve= with functionals that follow from each other, or from H."""

import pytest
from equations import *
from firedrake import *

from firedrake_pavf import *


def particle(potential, position, momentum):
    Q = VectorFunctionSpace(UnitIntervalMesh(1), "DG", 0, dim=2)
    z = Function(Q * Q)
    z.dat[0].data[:], z.dat[1].data[:] = position, momentum
    (q, p), (a, b), (c, d) = split(z), TrialFunctions(Q * Q), TestFunctions(Q * Q)
    H = (inner(p, p) / 2 + potential(q)) * dx
    return Case(HamiltonianSystem(H, z, (inner(b, c) - inner(a, d)) * dx))


def kepler(eccentricity, names):
    """An orbit of period 2π, and some of its invariants."""
    e = eccentricity
    case = particle(lambda q: -1 / sqrt(inner(q, q)), (1 - e, 0), (0, sqrt((1 + e) / (1 - e))))
    q, p = split(case.u)
    r, L = sqrt(inner(q, q)), q[0] * p[1] - q[1] * p[0]
    densities = {"L": L, "Ax": p[1] * L - q[0] / r, "Ay": -p[0] * L - q[1] / r}
    densities |= {"cL": Constant(1e-20) * L, "exp(L)": exp(L), "Ay²": densities["Ay"] ** 2}
    forms = {"H": case.system.H} | {name: density * dx for name, density in densities.items()}
    return case, [forms[name] for name in names.split()]


def orbit(eccentricity, names, steps=50):
    case, forms = kepler(eccentricity, names)
    stepper = case.stepper(AVF(order=4), 2 * pi / steps, conserve=forms)
    first = [assemble(form) for form in forms]
    assert stepper.run(2 * pi).drift().max() < 1e-13
    assert [assemble(form) for form in forms] == pytest.approx(first, abs=1e-13)
    return values(case.u)


@pytest.mark.parametrize(
    ("names", "independent"),
    [
        ("H", ""),
        ("cL L L exp(L) H", "L"),
        ("L Ax Ay", "L Ay"),
        ("Ay² Ax H Ay L", "L Ay"),
    ],
)
@pytest.mark.grid(most=2)
def test_dependent_invariants_change_nothing(names, independent):
    # The orbit's own error is 5e-4. Shifts to the same level sets differ by their squares.
    assert orbit(0.6, names) == pytest.approx(orbit(0.6, independent), abs=1e-7)


@pytest.mark.parametrize("eccentricity", [0, 0.6])
def test_with_all_its_invariants_an_orbit_closes_no_worse(eccentricity):
    start = values(kepler(eccentricity, "")[0].u)
    free, held = (abs(orbit(eccentricity, names) - start).max() for names in ("", "L Ax Ay"))
    assert held < 1.5 * free


def test_under_a_multistep_scheme_the_polarisation_stands_for_H():
    def solution(chosen):
        case = particle(lambda q: q[0] ** 4 / 4 + q[1] ** 2, (1, 0.5), (0, 0.3))
        q, p = split(case.u)
        parts = [(p[0] ** 2 / 2 + q[0] ** 4 / 4) * dx, (p[1] ** 2 / 2 + q[1] ** 2) * dx]
        stepper = case.stepper(PAVF(), 0.02, conserve=chosen(case.system.H, *parts))
        assert stepper.run(2).drift().max() < 1e-13
        return values(case.u)

    assert solution(lambda H, a, b: [H]) == pytest.approx(solution(lambda *_: []), abs=1e-12)
    one = solution(lambda H, a, b: [a])
    assert solution(lambda H, a, b: [H, a, b]) == pytest.approx(one, abs=1e-12)
