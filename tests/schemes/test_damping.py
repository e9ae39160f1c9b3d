"""The odd orders of AVF, which damp the modes that are too fast for the step."""

import irksome
import pytest
from constrained_equations import *
from open_equations import *
from point_masses import point_mass
from scipy.integrate import solve_ivp
from scipy.linalg import eigh

from firedrake_pavf import *

ODD = [1, 3, 5, 7]
LU = {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu", "snes_type": "ksponly"}


def rod(cells=40, data=None, source=None):
    """uₜ = uₓₓ + source(u, x, t) on [0, 1], with u = data(x, t) at the ends."""
    V, t = FunctionSpace(UnitIntervalMesh(cells), "CG", 1), Constant(0)
    (x,), u, mu, v = SpatialCoordinate(V.mesh()), Function(V), TrialFunction(V), TestFunction(V)
    u.interpolate(data(x, t) if data else conditional(abs(x - 0.4) < 0.2, 1, 0))
    system = HamiltonianSystem(
        u**2 / 2 * dx,
        u,
        dissipation=mu.dx(0) * v.dx(0) * dx,
        source=source and source(u, x, t) * v * dx,
        bcs=DirichletBC(V, data(x, t) if data else 0, "on_boundary"),
    )
    return Case(system, None, t)


def by_radau(case, stages, dt, steps, source=0):
    """Irksome's result for a `rod`."""
    u, v = case.u, TestFunction(case.u.function_space())
    F = ((irksome.Dt(u) - source) * v + u.dx(0) * v.dx(0)) * dx
    options = {"bcs": list(case.system.bcs), "solver_parameters": LU}
    stepper = irksome.TimeStepper(F, irksome.RadauIIA(stages), case.t, Constant(dt), u, **options)
    for _ in range(steps):
        stepper.advance()
        case.t.assign(float(case.t) + dt)
    return u


def cooled(case, time):
    """The exact solution of a `rod` on its mesh, with zero at the ends."""
    u, v = TrialFunction(V := case.u.function_space()), TestFunction(V)
    free = np.setdiff1d(range(V.dim()), case.system.bcs[0].nodes)
    K, M = (assemble(a * dx).M.values[np.ix_(free, free)] for a in (u.dx(0) * v.dx(0), u * v))
    (rates, modes), result = eigh(K, M), Function(V)
    result.dat.data[free] = modes @ (np.exp(-time * rates) * (modes.T @ M @ values(case.u)[free]))
    return result


@coarse_steps
@pytest.mark.parametrize("order", ODD)
@sweep(but=["3"])
def test_a_linear_problem_gets_radau_iia(order):
    case = rod()
    history = case.stepper(AVF(order=order), 0.01).run(0.03)
    assert distance(case.u, by_radau(rod(), (order + 1) // 2, 0.01, 3)) < 1e-12
    assert_balanced(history)
    assert 0 < history["numerical_dissipation"][-1] < history["dissipated"][-1]


@coarse_steps
@pytest.mark.parametrize("rho_inf", [0, 0.3, 0.9, 1])
@pytest.mark.parametrize("order", ODD)
def test_a_mode_that_is_far_too_fast_shrinks_by_rho_inf(order, rho_inf):
    mass = point_mass(stiffness=1e12).place(1, 0)
    stepper = mass.stepper(AVF(order=order, rho_inf=rho_inf), 1.0)
    history = stepper.run(1)
    assert np.hypot(mass.q, mass.p / 1e6) == pytest.approx(rho_inf, abs=1e-5)
    assert history.drift().max() < 1e-12
    assert stepper.dissipated() == pytest.approx(5e11 * (1 - rho_inf**2), rel=1e-9)
    if rho_inf < 1:
        assert history["numerical_dissipation"][-1] == stepper.dissipated()


def double_well():
    """q″ = q − q³, over the hump."""
    mass = point_mass().place(0.2, 0.8)
    H = (mass.u[1] ** 2 / 2 + (mass.u[0] ** 2 - 1) ** 2 / 4) * dx
    mass.system = HamiltonianSystem(H, mass.u, mass.system.operator)
    return mass


@coarse_steps
@pytest.mark.parametrize("rho_inf", [0, 0.5])
@pytest.mark.parametrize(("order", "steps"), [(1, 200), (3, 40), (5, 30), (7, 20)])
def test_the_order_where_the_energy_is_not_convex(order, steps, rho_inf):
    exact = solve_ivp(
        lambda _, y: [y[1], y[0] - y[0] ** 3], (0, 4), [0.2, 0.8], "DOP853", rtol=3e-14, atol=1e-15
    ).y[:, -1]
    errors = []
    for count in steps, 2 * steps:
        mass = double_well()
        history = mass.stepper(AVF(order=order, rho_inf=rho_inf), 4 / count).run(4)
        errors.append(np.linalg.norm(values(mass.u) - exact))
        assert_balanced(history)
    assert orders(errors)[0] == pytest.approx(order, abs=0.35)


@coarse_steps
@pytest.mark.parametrize(("order", "steps"), [(1, 64), (3, 16), (5, 8), (7, 4)])
@sweep(but=["3-"])
def test_the_order_on_a_driven_wave(order, steps):
    errors = errors_against_exact(
        lambda: oscillating_string(drive=1.0), AVF(order=order), 2, (steps, 2 * steps)
    )
    assert orders(errors)[0] == pytest.approx(order, abs=0.3)


@coarse_steps
@pytest.mark.parametrize("order", ODD)
@sweep(but=["3"])
def test_stiff_heat_with_moving_data_is_as_accurate_as_by_radau(order):
    """The solution is linear in x, so that the mesh adds no error."""

    def case():
        return rod(
            data=lambda x, t: (1 + x) * cos(6 * t), source=lambda _, x, t: -6 * (1 + x) * sin(6 * t)
        )

    errors = []
    for count in 4, 8, 16:
        ours, theirs = case(), case()
        assert ours.stepper(AVF(order=order), 1 / count).run(1).drift().max() < 1e-12
        (x,) = SpatialCoordinate(theirs.u.function_space().mesh())
        by_radau(theirs, (order + 1) // 2, 1 / count, count, -6 * (1 + x) * sin(6 * theirs.t))
        exact = values(case().u) * cos(6)
        errors.append([abs(values(each.u) - exact).max() for each in (ours, theirs)])
    ours, theirs = np.transpose(errors)
    assert (ours < 1.1 * theirs).all(), errors


def from_a_step(conserved):
    """Interfaces of width 0.02, whose time scales are 1 and, if c is `conserved`, 4e-4."""
    V = FunctionSpace(UnitIntervalMesh(100), "CG", 1)
    (x,), c, mu, v = SpatialCoordinate(V.mesh()), Function(V), TrialFunction(V), TestFunction(V)
    c.interpolate(conditional(abs(x - 0.4) < 0.2, 1, -1))
    H = ((c**2 - 1) ** 2 / 4 + 2e-4 * c.dx(0) ** 2) * dx
    r = mu.dx(0) * v.dx(0) if conserved else mu * v
    return Case(HamiltonianSystem(H, c, dissipation=r * dx))


@coarse_steps
@pytest.mark.parametrize("scales", [0.1, 1, 10, 100])
@pytest.mark.parametrize("order", ODD)
@pytest.mark.parametrize("conserved", [False, True])
@pytest.mark.grid
def test_the_energy_of_a_phase_field_falls_at_any_dt(conserved, order, scales):
    case, dt = from_a_step(conserved), scales * (4e-4 if conserved else 1)
    history = case.stepper(AVF(order=order), dt).run(10 * dt)
    assert_balanced(history)
    # Two interfaces at rest have 2 · 0.02 · 2√2/3.
    assert history.energy[-1] == pytest.approx(0.0377, rel=0.05)


def test_a_stiff_linear_source_has_only_the_round_off_of_its_terms():
    case = rod(source=lambda u, x, t: Constant(1e8) * (cos(t) - u))
    system = case.system
    case.system = HamiltonianSystem(
        system.H, case.u, dissipation=system.dissipation, source=system.source
    )
    assert case.stepper(AVF(order=3), 0.1).run(1).drift().max() < 1e8 * 1e-14  # with no warning
    assert abs(case.u.dat.data_ro - cos(1)).max() < 1e-3


@pytest.mark.parametrize("rate", [1e3, 1e6])
def test_a_stiff_reaction_in_the_source(rate):
    """u falls at once onto the root cos t of the reaction, and follows it."""
    case = rod(source=lambda u, x, t: Constant(rate) * (cos(t) + cos(t) ** 3 - u - u**3))
    system = case.system
    case.system = HamiltonianSystem(
        system.H, case.u, dissipation=system.dissipation, source=system.source
    )
    assert case.stepper(AVF(order=3), 0.1).run(1).drift().max() < 1e-10
    assert abs(values(case.u) - cos(1)).max() < 1 / rate


@pytest.mark.parametrize("order", [7, 4, 5])
@sweep(but=["7"])
def test_inexact_solves_take_no_licence_from_a_transient_that_has_gone(order):
    def end(order, steps, inexact=False):
        V = FunctionSpace(IntervalMesh(48, 6), "CG", 2)
        c, mu, v = Function(V), TrialFunction(V), TestFunction(V)
        c.dat.data[:] = np.random.default_rng(0).uniform(-0.1, 0.1, V.dim())
        H = ((c**2 - 1) ** 2 / 4 + c.dx(0) ** 2 / 20) * dx
        case = Case(HamiltonianSystem(H, c, dissipation=mu.dx(0) * v.dx(0) * dx))
        case.stepper(AVF(order=order), 3 / steps, restore_invariant=inexact).run(3)
        return c

    exact = end(order, 40)
    assert distance(end(order, 40, inexact=True), exact) < distance(exact, end(7, 320)) / 2


def sudden_channel():
    """An inflow is switched on. In the end the pressure falls by 8 per unit of length."""
    z = Function(W := taylor_hood(RectangleMesh(8, 4, 2, 1)))
    y, speed = SpatialCoordinate(W.mesh())[1], Constant(0)
    inflow = as_vector([6 * speed * y * (1 - y), 0])
    bcs = [DirichletBC(W.sub(0), inflow, 1), DirichletBC(W.sub(0), 0, (3, 4))]
    return Flow(navier_stokes(z, 1.0, bcs=bcs)), speed


@pytest.mark.filterwarnings("ignore:The Dirichlet data have been changed")
@pytest.mark.parametrize("scheme", [AVF(order=3), AVF(order=1), AVF(), PAVF()], ids=scheme_name)
@sweep(but=["AVF3"])
def test_the_pressure_of_an_impulsively_started_flow_does_not_alternate(scheme):
    case, speed = sudden_channel()
    stepper = case.stepper(scheme, 0.05)
    stepper.advance()
    stepper.t.assign(0.05)
    speed.assign(2 / 3)
    history = stepper.run(1, functionals={"inlet": split(case.u)[1] * ds(1)})
    late = history["inlet"][-8:]
    assert (
        abs(np.diff(late, 2)).max() < (1e-4 if scheme_name(scheme)[-1] in "13" else 1e-3) * late[-1]
    )
    assert late[-1] == pytest.approx(16, rel=0.05)


OTHERS = {
    "algebraic": (schroedinger_poisson, 0.02),
    "operator": (lambda: euler(SquareMesh(4, 4, pi)), 0.4),
    "mass": (lambda: serre_green_naghdi(cells=20), 0.5),
    "holonomic": (pendulum, 0.4),
    "flow": (channel, 0.8),
    "real": (ground_state, 0.2),
}


@coarse_steps
@pytest.mark.parametrize("inexact", [False, True])
@pytest.mark.parametrize("order", [1, 3, 5])
@pytest.mark.parametrize("name", OTHERS)
@sweep(but=["algebraic-3-True", "holonomic-3-False"])
def test_other_kinds_of_equation(name, order, inexact):
    build, end = OTHERS[name]
    reference, errors = build(), []
    reference.stepper(AVF(order=6), end / 64).run(end)
    for count in 8, 16:
        case = build()
        stepper = case.stepper(AVF(order=order), end / count, restore_invariant=inexact)
        history = stepper.run(end)
        assert np.ptp(history.invariant) < 1e-12 * max(abs(history.invariant[0]), 1)
        assert (np.diff(history["dissipated"]) >= 0).all()
        errors.append(distance(case.u.sub(0), reference.u.sub(0)))
    # Constraints and stiff modes cost any collocation method some of its order.
    assert orders(errors)[0] > min(order, 3) - 0.5, errors


@pytest.mark.parallel(2)
@pytest.mark.parametrize("scheme", [AVF(order=3), AVF()], ids=scheme_name)
def test_two_ranks_agree_with_the_series(scheme):
    case = rod(cells=100)
    (x,) = SpatialCoordinate(case.u.function_space().mesh())
    first = 2 * assemble(case.u * sin(pi * x) * dx)
    tolerance = 1e-4 if scheme.order % 2 else None
    assert_balanced(case.stepper(scheme, 0.005).run(0.3, tolerance))
    case.exact = lambda t: first * exp(-(pi**2) * t) * sin(pi * x)
    assert case.error(0.3) < 2e-3 * norm(case.u)


@pytest.mark.parametrize("order", [3, 5])
def test_a_tolerance_steps_over_the_transients_of_rough_data(order):
    counts = []
    for cells in 50, 800:
        case = rod(cells)
        exact = cooled(case, 0.2)
        counts.append(len(case.stepper(AVF(order=order), 0.002).run(0.2, 1e-4)))
        assert distance(case.u, exact) < 3e-4
    assert counts[1] < 1.3 * counts[0] < 80


@pytest.mark.parametrize("look", ["save_at", "stops"])
def test_a_transient_is_followed_where_the_user_looks(look):
    case, seen = rod(200), []
    exact = cooled(case, 1e-3)
    watch = {"u": lambda: seen.append((float(case.t), case.u.copy(deepcopy=True))) or 0}
    case.stepper(AVF(order=5), 0.01).run(0.1, 1e-5, functionals=watch, **{look: [1e-3]})
    assert distance(dict(seen)[1e-3], exact) < 1e-4


@pytest.mark.parametrize("rho_inf", [0, 0.5])
@pytest.mark.parametrize("damping", [1e3, 1e6, 1e9])
def test_the_steps_do_not_depend_on_the_rate_of_a_transient(damping, rho_inf):
    """After a kick, the mass creeps along the solution of q′ = cos t − q."""
    mass = point_mass(damping, damping=damping, force=lambda t: Constant(damping) * cos(t))
    history = mass.place(0.5, 10).stepper(AVF(order=5, rho_inf=rho_inf), 0.05).run(3, 1e-5)
    assert mass.q == pytest.approx((cos(3) + sin(3)) / 2, abs=1e-5 + 2 / damping)
    assert len(history) < 80


@pytest.mark.parametrize("damping", [None, 0.1])
@pytest.mark.parametrize("order", [3, 5, 7])
def test_a_tolerance_does_not_let_a_lasting_oscillation_be_damped_away(order, damping):
    mass = point_mass(stiffness=4e4, damping=damping).place(1, 0)
    mass.stepper(AVF(order=order), 1e3).run(0.5, 1e-4)
    decay = (damping or 0) / 2
    omega = sqrt(4e4 - decay**2)
    exact = exp(-decay / 2) * (cos(omega / 2) + decay / omega * sin(omega / 2))
    assert mass.q == pytest.approx(exact, abs=2e-2)


def test_a_fixed_step_that_damps_the_solution_away_is_told():
    mass = point_mass(stiffness=4e4).place(1, 0)
    with pytest.warns(PAVFWarning, match="too large"):
        mass.stepper(AVF(order=3), 1.0).run(40)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"order": 4, "rho_inf": 0.5}, ValueError, "Use order=3"),
        ({"order": 3, "rho_inf": 1.5}, ValueError, "from 0 to 1"),
        ({"order": 3, "rho_inf": float("nan")}, ValueError, "from 0 to 1"),
        ({"order": 3, "rho_inf": "0"}, TypeError, "a number"),
        ({"order": 9}, ValueError, "not available"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        AVF(**options)


def test_the_scheme_shows_its_damping():
    text = str(show_scheme(point_mass().system, AVF(order=3)))
    assert "of order 3" in text and "c = 1/3, 1" in text
