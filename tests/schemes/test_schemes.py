import numpy as np
import pytest
from equations import *
from firedrake import *
from scipy.integrate import solve_ivp

from firedrake_pavf import *


def exact_rigid_body(power, end):
    def velocity(_, u):
        gradient = np.array([2 * u[0] + power * u[0] ** (power - 1) / 4, u[1], 2 * u[2] / 3])
        return np.cross(u, gradient)

    return solve_ivp(velocity, (0, end), [0.8, 0.5, 0.6], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]


@pytest.mark.parametrize(
    ("scheme", "power"),
    [
        (PAVF(), 4),
        (PAVF(), 6),
        (PAVF(symmetric=True), 5),
        (PAVF(levels=5), 3),
        (ExplicitPAVF(), 3),
        (AVF(), 4),
        (Furihata(), 4),
        (Midpoint(), 4),
        (Kahan(), 4),
    ],
    ids=str,
)
@pytest.mark.sweep(only=["levels=3", "levels=4"])
@pytest.mark.grid(most=2)
def test_second_order_with_an_operator_that_depends_on_the_state(scheme, power):
    errors = []
    for steps in (60, 120, 240):
        case = rigid_body(power)
        history = case.stepper(scheme, 2 / steps).run(2)
        errors.append(np.linalg.norm(values(case.u) - exact_rigid_body(power, 2)))
        conserved = history.drift().max() < 1e-13
        assert conserved != isinstance(scheme, Midpoint | Kahan)
    assert orders(errors) == pytest.approx(2, abs=0.1)


def test_kahan_polarises_a_quadratic_vector_field():
    case = rigid_body()
    old, inertia = values(case.u), np.array([2.5, 1, 2 / 3])
    case.stepper(Kahan(), 0.3).advance()
    new = values(case.u)
    mixed = (np.cross(old, inertia * new) + np.cross(new, inertia * old)) / 2
    assert (new - old) / 0.3 == pytest.approx(mixed, abs=1e-14)


def lopsided():
    """The term q₁²q₂²p₁ has three different groups of factors, whose order has a direction."""
    case = henon_heiles()
    z = set_fields(case.u, Constant([0.8, 0.7]), Constant([0.2, 0.1]))
    (integral,) = case.system.operator.integrals()
    H = (inner(z, z) / 2 + z[0] ** 2 * z[1] ** 2 * z[2]) * dx
    return Case(HamiltonianSystem(H, z, (1 + z[0] / 2) * integral.integrand() * dx))


def only_cyclic(*w):
    shifts = [w, w[1:] + w[:1], w[2:] + w[:2]]
    return sum(inner(a, a) / 2 + a[0] ** 2 * b[1] ** 2 * c[2] for a, b, c in shifts) / 3 * dx


def return_error(scheme):
    case = lopsided()
    start, stepper = case.u.copy(deepcopy=True), case.stepper(scheme, 0.02)
    take_steps(stepper, 20)
    levels = stepper.levels()
    stepper.dt.assign(-0.02)
    stepper.set_levels(levels[::-1])
    take_steps(stepper, 20)
    return distance(case.u, start)


@pytest.mark.parametrize("options", [{"levels": 3}, {"levels": 4}, {"polarisation": only_cyclic}])
def test_symmetric_scheme_is_time_reversible(options):
    assert return_error(PAVF(symmetric=True, **options)) < 1e-13


@pytest.mark.parametrize(
    "scheme",
    [PAVF(), PAVF(levels=4), ExplicitPAVF(), PAVF(polarisation=only_cyclic, symmetric=True)],
    ids=["default", "four levels", "explicit", "symmetrised"],
)
@pytest.mark.grid(most=1)
def test_second_order_for_a_term_with_a_direction(scheme):
    errors = self_convergence(lopsided, scheme, 1, [60, 120], AVF())
    assert orders(errors) == pytest.approx(2, abs=0.15)


def test_a_polarisation_that_is_only_cyclic_is_first_order_and_not_reversible():
    scheme = PAVF(polarisation=only_cyclic, restart=False)
    with pytest.warns(PAVFWarning, match="only first order|parasitic"):
        assert return_error(scheme) > 1e-5
        errors = self_convergence(lopsided, scheme, 1, [120, 240], AVF())
    assert orders(errors) == pytest.approx(1, abs=0.15)


def test_own_starting_levels():
    case = gkdv()
    V, stepper = case.u.function_space(), case.stepper(PAVF(levels=3), 0.02)
    levels = [Function(V).interpolate(case.exact(Constant(0.02 * n))) for n in range(3)]
    stepper.set_levels(levels)
    expected = assemble(polarise(case.system.H, case.u, levels=3)(*levels))
    for level in levels:
        assert distance(case.u, level) == 0
        assert stepper.invariant() == pytest.approx(expected, rel=1e-13)
        stepper.advance()
    assert stepper.solver_stats().nonlinear_iterations == 1
    assert case.error(0.06) < 1e-3


def paper_kdv(a, b):
    return ((a.dx(0) ** 2 + b.dx(0) ** 2) / 4 - a * b * (a + b) / 6) * dx


def test_own_polarisation_equals_the_automatic_one():
    own, automatic = gkdv(), gkdv()
    stepper = own.stepper(PAVF(polarisation=paper_kdv), 0.05)
    assert stepper.run(1).drift().max() < 1e-13
    automatic.stepper(PAVF(theta=1), 0.05).run(1)
    assert distance(own.u, automatic.u) < 1e-11
    assert stepper.snes.getType() == "ksponly"


def test_polarisation_that_is_not_quadratic_uses_newton():
    def averaged(*fields):
        return sum(w.dx(0) ** 2 / 2 - w**3 / 3 for w in fields) / len(fields) * dx

    own, doubled = gkdv(), gkdv()
    stepper = own.stepper(PAVF(polarisation=averaged, restart=False), 0.05)
    assert stepper.run(1).drift().max() < 1e-13
    assert stepper.snes.getType() == "newtonls"
    # The levels do not couple, so every other one is an AVF solution.
    doubled.stepper(AVF(), 0.1).run(1)
    assert distance(own.u, doubled.u) < 1e-11


def test_polarisation_of_a_density_that_is_not_polynomial():
    V = VectorFunctionSpace(UnitIntervalMesh(1), "DG", 0, dim=2)
    z = Function(V).interpolate(Constant([1, 0.5]))
    case = Case(HamiltonianSystem((z[1] ** 2 / 2 - cos(z[0])) * dx, z, canonical(V)))
    scheme = PAVF(polarisation=lambda a, b: (a[1] * b[1] / 2 - cos((a[0] + b[0]) / 2)) * dx)
    assert case.stepper(scheme, 0.1).run(10).drift().max() < 1e-13


@pytest.mark.parametrize(
    ("polarisation", "message"),
    [
        (lambda a, b: 2 * paper_kdv(a, b), "not consistent"),
        (lambda a, b: (a.dx(0) ** 2 / 2 - a * a * b / 3) * dx, "not cyclic"),
        (lambda a: a**2 * dx, "at least 2"),
    ],
)
def test_bad_polarisation(polarisation, message):
    with pytest.raises(ValueError, match=message):
        gkdv().stepper(PAVF(polarisation=polarisation), 0.1)


def test_explicit_scheme_converges_to_an_exact_solution():
    errors = errors_against_exact(klein_gordon_soliton, ExplicitPAVF(), 0.2, [40, 80])
    assert errors[0] < 1e-3
    errors = self_convergence(lambda: klein_gordon_soliton(30), ExplicitPAVF(), 1, [80, 160], AVF())
    assert orders(errors) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("make_case", [lambda: gkdv(cells=40, degree=1), camassa_holm])
def test_explicit_scheme_solves_only_with_the_mass_matrix(make_case):
    case = make_case()
    stepper = case.stepper(ExplicitPAVF(), 0.005)
    assert stepper.run(0.5).drift().max() < 1e-13
    difference = assemble(case.system.mass).petscmat - stepper.snes.getJacobian()[1]
    assert difference.norm() < 1e-12


@pytest.mark.parametrize("theta", [0.2, 0.5, 1])
def test_stability_roots_solve_the_papers_equation(theta):
    tau = np.array([-30, -0.5, 0, 1, 4])
    for z in stability_roots(tau, theta):
        value = (1 - 1j * theta * tau) * z**2 - 2j * (1 - theta) * tau * z - 1 - 1j * theta * tau
        assert value == pytest.approx(0, abs=1e-13)
    assert stability_roots(1e-3, theta) == pytest.approx([np.exp(1e-3j), -1], abs=2e-3)


@pytest.mark.parametrize("tau", [1.5, -3, 20])
def test_least_stable_theta_is_the_boundary(tau):
    theta = least_stable_theta(tau)
    assert abs(stability_roots(tau, theta + 1e-6)) == pytest.approx(1, abs=1e-12)
    assert abs(stability_roots(tau, theta - 1e-6)).max() > 1 + 1e-4
    assert least_stable_theta([0, 0.5]).tolist() == [0, 0]


@coarse_steps
def test_an_oscillator_grows_as_the_roots_say():
    V = VectorFunctionSpace(UnitIntervalMesh(1), "DG", 0, dim=2)
    z = Function(V).interpolate(Constant([1, 0]))
    with pytest.warns(PAVFWarning, match="below 1/2"):
        scheme = PAVF(theta=0.42, restart=False)
    stepper = Case(HamiltonianSystem(inner(z, z) / 2 * dx, z, canonical(V))).stepper(scheme, 3)
    with pytest.warns(PAVFWarning, match="true energy|parasitic"):
        energy = stepper.run(120).energy
    assert sqrt(energy[-1] / energy[-2]) == pytest.approx(abs(stability_roots(3, 0.42)).max())
