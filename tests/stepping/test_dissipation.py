from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
from equations import *
from firedrake import *
from open_equations import *

from firedrake_pavf import *

every_scheme = pytest.mark.parametrize("scheme", CONSERVING, ids=scheme_name)


def order_of(scheme):
    return getattr(scheme, "order", 2)


def assert_order(make_case, scheme, end, finer=1):
    errors = []
    for count in {2: (20, 40), 4: (8, 16), 6: (3, 6)}[order_of(scheme)]:
        case = make_case()
        assert_balanced(case.stepper(scheme, end / count / finer).run(end))
        errors.append(case.error(end))
    assert orders(errors)[0] == pytest.approx(order_of(scheme), abs=0.3)


@every_scheme
@pytest.mark.parametrize(("damping", "drive"), [(0.3, 0), (0, 1), (0.3, 1)])
@pytest.mark.sweep(but=["0.3-1-", "0.3-0-AVF2", "0-1-Furihata6"])
@pytest.mark.grid(most=4)
def test_damped_and_driven_waves(scheme, damping, drive):
    assert_order(lambda: oscillating_string(damping, drive), scheme, 2)


@every_scheme
def test_the_heat_equation(scheme):
    assert_order(heat, scheme, 2)


@every_scheme
@pytest.mark.grid(most=3)
def test_a_travelling_front(scheme):
    assert_order(allen_cahn_front, scheme, 6, finer=3)


@pytest.mark.parametrize("scheme", [PAVF(), AVF(order=4)], ids=scheme_name)
@pytest.mark.grid(most=1)
def test_an_absorbing_boundary_takes_a_whole_pulse(scheme):
    V = FunctionSpace(IntervalMesh(60, -6, 6), "CG", 4)
    (x,) = SpatialCoordinate(V.mesh())
    z = set_fields(Function(V * V), exp(-(x**2)), 2 * x * exp(-(x**2)))
    (u, p), (_, mu), (_, v) = split(z), TrialFunctions(V * V), TestFunctions(V * V)
    H = (p**2 + u.dx(0) ** 2) / 2 * dx
    system = HamiltonianSystem(H, z, canonical(V * V), dissipation=mu * v * ds)
    stepper = TimeStepper(system, scheme, Constant(0), 0.01)
    assert_balanced(stepper.run(6))
    assert errornorm(exp(-((x - 6) ** 2)), z.sub(0)) < 1e-3
    assert stepper.dissipated() == pytest.approx(sqrt(pi / 8), rel=1e-3)
    stepper.run(12)
    assert stepper.energy() < 1e-7
    assert stepper.dissipated() == pytest.approx(sqrt(pi / 2), rel=1e-3)


def test_the_manuals_maxwell_equations_in_si_units():
    mesh = UnitSquareMesh(6, 6)
    W = FunctionSpace(mesh, "N1curl", 2) * FunctionSpace(mesh, "DG", 1)
    (x, _), z = SpatialCoordinate(mesh), Function(W)
    eps, mu0, sigma = Constant(8.854e-12), Constant(1.2566e-6), Constant(2e-3)
    (E, B), (mu_E, mu_B), (v_E, v_B) = split(z), TrialFunctions(W), TestFunctions(W)
    z.sub(0).interpolate(as_vector([0, sin(pi * x)]))
    system = HamiltonianSystem(
        (eps * inner(E, E) + inner(B, B) / mu0) / 2 * dx,
        z,
        (inner(mu_B, curl(v_E)) - inner(curl(mu_E), v_B)) * dx,
        mass=(eps * inner(mu_E, v_E) + inner(mu_B, v_B)) * dx,
        dissipation=sigma * inner(mu_E, v_E) * dx,
        bcs=DirichletBC(W.sub(0), 0, "on_boundary"),
    )
    rate, t = float(sigma / eps) / 2, 3e-9
    omega = np.sqrt(pi**2 / float(eps * mu0) - rate**2)
    assert_balanced(TimeStepper(system, AVF(), Constant(0), t / 60).run(t))
    amplitude = np.exp(-rate * t) * (np.cos(omega * t) - rate / omega * np.sin(omega * t))
    assert assemble(2 * E[1] * sin(pi * x) * dx) == pytest.approx(amplitude, rel=2e-3)


@every_scheme
@pytest.mark.parametrize("degenerate", [False, True])
@pytest.mark.grid(most=2)
def test_cahn_hilliard_keeps_its_mass(scheme, degenerate):
    case = cahn_hilliard(degenerate)
    history = case.stepper(scheme, 0.02).run(0.51, functionals={"mass": case.u * dx})
    assert_balanced(history)
    assert history.drift("mass").max() < 1e-12
    reference = cahn_hilliard(degenerate)
    reference.stepper(AVF(order=4), 0.01).run(0.51)
    assert distance(case.u, reference.u) < 2e-3


def test_the_budget_is_that_of_the_polarised_energy():
    case = oscillating_string(0.3, 1, quartic=1)
    stepper = case.stepper(PAVF(), 0.02)
    assert (stepper.dissipated(), stepper.supplied()) == (0, 0)
    stepper.run(1)
    Hp = assemble(polarise(case.system.H, case.u)(*stepper.levels()))
    budget = stepper.dissipated() - stepper.supplied()
    assert stepper.invariant() == pytest.approx(Hp + budget, rel=1e-13)
    assert stepper.solver_stats().nonlinear_iterations < 50 + 5


@cache
def default_budget(scheme):
    stepper = oscillating_string(0.3, 1, quartic=1).stepper(scheme, 0.05)
    assert not stepper.auxiliary
    return stepper.run(0.52)


@pytest.mark.parametrize("scheme", [PAVF(), PAVF(levels=3), AVF(order=4)], ids=scheme_name)
@pytest.mark.parametrize("unit", [1, 1e-30, 1e20])
@pytest.mark.parametrize(
    "options",
    [{"auxiliary": True}, {"fast_path": False}, {"solver_parameters": presets.ITERATIVE}],
    ids=str,
)
@pytest.mark.grid(most=2)
@pytest.mark.sweep(only=["fast_path"])
def test_paths_and_units_give_the_same_budget(scheme, unit, options):
    expected = default_budget(scheme)
    found = oscillating_string(0.3, 1, quartic=1, unit=unit).stepper(scheme, 0.05, **options)
    history = found.run(0.52)
    assert_balanced(history)
    for name in ("energy", "dissipated", "supplied"):
        assert history[name] / unit == pytest.approx(expected[name], rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("scheme", [PAVF(), AVF(), Furihata(order=4)], ids=scheme_name)
@pytest.mark.parametrize(
    ("make_case", "dt"), [(cahn_hilliard, 0.02), (lambda: oscillating_string(0.3, 1, 1), 0.05)]
)
@pytest.mark.grid(most=2)
def test_matched_solves_keep_the_balance(scheme, make_case, dt):
    exact, matched, fine = make_case(), make_case(), make_case()
    exact.stepper(scheme, dt).run(40 * dt)
    assert_balanced(matched.stepper(scheme, dt, restore_invariant=True).run(40 * dt))
    fine.stepper(AVF(order=4), dt / 4).run(40 * dt)
    assert distance(matched.u, fine.u) < 1.2 * distance(exact.u, fine.u)


@pytest.mark.parametrize("options", [{}, {"restore_invariant": True}])
def test_a_solution_keeps_its_relative_accuracy_as_it_decays(options):
    case = heat()
    history = case.stepper(AVF(order=6), 0.25, **options).run(20)
    assert_balanced(history)
    assert history.energy[-1] == pytest.approx(pi / 4 * np.exp(-40), rel=1e-5, abs=0)


def test_a_source_changes_the_integral_of_u_under_the_correction():
    V = FunctionSpace(IntervalMesh(16, pi), "CG", 2)
    u = Function(V).interpolate(cos(SpatialCoordinate(V.mesh())[0]))
    mu, v = TrialFunction(V), TestFunction(V)
    forms = {"dissipation": mu.dx(0) * v.dx(0) * dx, "source": v * ds}
    system = HamiltonianSystem(u**2 / 2 * dx, u, **forms)
    assert_balanced(TimeStepper(system, AVF(), Constant(0), 0.02, restore_invariant=True).run(1))
    assert assemble(u * dx) == pytest.approx(2, rel=1e-4)
    with pytest.raises(ValueError, match="does not conserve"):
        TimeStepper(system, AVF(), Constant(0), 0.02, conserve=[u * dx]).run(1)


@pytest.mark.sweep
def test_pavf_stays_stable_through_coarsening():
    case, reference = cahn_hilliard(), cahn_hilliard()
    stepper = case.stepper(PAVF(fallback=False), 0.05)
    history = stepper.run(40)
    assert_balanced(history)
    assert 0 < stepper.restarts < 12
    expected = reference.stepper(AVF(), 0.05).run(40)
    assert history.energy == pytest.approx(expected.energy, rel=1e-2)


def test_pavf_follows_a_damped_wave_down():
    case, reference = (oscillating_string(1, quartic=1) for _ in range(2))
    assert_balanced(case.stepper(PAVF(), 0.02).run(30))
    reference.stepper(AVF(order=4), 0.1).run(30)
    assert distance(case.u, reference.u) < 0.05


def test_the_budget_outlives_changes():
    case = heat()
    stepper = case.stepper(PAVF(), 0.01)
    stepper.run(1, callback=lambda s: s.dt.assign(0.021 - float(s.dt)))
    assert stepper.dissipated() == pytest.approx(pi / 4 * (1 - np.exp(-2)), rel=2e-2)


@coarse_steps
def test_the_fallback_keeps_the_balance():
    hermite = camassa_holm()
    system, v = hermite.system, TestFunction(hermite.u.function_space())
    forms = {"mass": system.mass, "dissipation": 0.01 * system.mass, "source": 0.01 * v * dx}
    cases = [
        Case(HamiltonianSystem(replace(system.H, {system.u: u}), u, b, **forms))
        for u in (system.u.copy(deepcopy=True), system.u)
        for b in [replace(system.operator, {system.u: u})]
    ]
    with pytest.warns(PAVFWarning, match="goes on with Furihata"):
        found = cases[0].stepper(PAVF(), 0.2).run(3)
    expected = cases[1].stepper(Furihata(), 0.2).run(3)
    assert found.drift().max() < 1e-12
    for name in ("energy", "dissipated", "supplied"):
        assert found[name][-1] == pytest.approx(expected[name][-1], rel=1e-9)


@pytest.mark.parametrize("scheme", [Midpoint(), Kahan()], ids=scheme_name)
def test_the_schemes_for_comparison(scheme):
    errors = errors_against_exact(lambda: oscillating_string(0.3, 1), scheme, 2, (20, 40))
    assert orders(errors)[0] == pytest.approx(2, abs=0.1)


def test_explicit_pavf():
    case = oscillating_string(0.3, 1, mesh=IntervalMesh(2, pi))
    assert_balanced(case.stepper(ExplicitPAVF(), 0.005).run(1))
    assert case.error(1) < 1e-4


@pytest.mark.parametrize("scheme", [PAVF(), AVF(order=4)], ids=scheme_name)
def test_moving_dirichlet_data(scheme):
    V, t = FunctionSpace(IntervalMesh(8, 1), "CG", 4), Constant(0)
    (x,) = SpatialCoordinate(V.mesh())
    exact = exp(-t) * cos(x)
    u = Function(V).interpolate(exact)
    bc = DirichletBC(V, exact, "on_boundary")
    system = HamiltonianSystem(u.dx(0) ** 2 / 2 * dx, u, dissipation=mass_form(V), bcs=bc)
    TimeStepper(system, scheme, t, 0.02).run(1)
    assert errornorm(exact, u) < 1e-5


@pytest.mark.parametrize(("scheme", "steps"), [(PAVF(), 0), (PAVF(), 200), (AVF(order=4), 3)])
@pytest.mark.grid(most=2)
def test_checkpoints(tmp_path, scheme, steps):
    case = cahn_hilliard()
    unbroken = case.stepper(scheme, 0.05)
    take_steps(unbroken, steps)
    unbroken.save(tmp_path / "state.h5")
    resumed = cahn_hilliard(mesh=load_mesh(tmp_path / "state.h5")).stepper(scheme, 1.0)
    resumed.load(tmp_path / "state.h5")
    found, expected = (stepper.run(0.05 * steps + 1) for stepper in (resumed, unbroken))
    for name in expected.names:
        assert found[name] == pytest.approx(expected[name], rel=1e-10)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("scheme", [PAVF(), AVF(order=4)], ids=scheme_name)
@pytest.mark.grid(most=1)
def test_two_ranks_keep_the_same_budget(scheme):
    path = str(ROOT / "tests" / "data" / "square.msh")
    for make_case in (
        lambda comm: cahn_hilliard(mesh=Mesh(path, comm=comm)),
        lambda comm: oscillating_string(0.3, 1, 1, IntervalMesh(16, pi, comm=comm)),
    ):
        one, two = (
            make_case(comm).stepper(scheme, 0.05).run(6) for comm in (COMM_SELF, COMM_WORLD)
        )
        for name in one.names:
            assert two[name] == pytest.approx(one[name], rel=1e-8, abs=1e-12)


def test_only_such_systems_show_a_budget():
    closed = gkdv().stepper(AVF(), 0.1)
    history = closed.run(0.2, functionals={"dissipated": lambda: 7})
    assert history.names == ("time", "invariant", "energy", "dissipated")
    assert (closed.dissipated(), closed.supplied(), history["dissipated"][0]) == (0, 0, 7)
    stepper = oscillating_string(0.3, 1).stepper(AVF(), 0.1)
    history = stepper.run(0.2)
    assert history.names == ("time", "invariant", "energy", "dissipated", "supplied")
    labels = [text.get_text() for text in history.plot().get_legend().get_texts()]
    plt.close("all")
    assert labels == ["energy", "dissipated", "supplied", "drift of invariant"]
    with pytest.raises(ValueError, match="already has a column"):
        stepper.run(0.3, functionals={"supplied": lambda: 0})


class TestRefusals:
    @pytest.fixture(autouse=True)
    def wave(self):
        self.system = oscillating_string().system
        V = self.system.u.function_space()
        self.mu, self.v = TrialFunction(V), TestFunction(V)
        self.x = SpatialCoordinate(V.mesh().unique())[0]

    def build(self, operator=None, **forms):
        return HamiltonianSystem(self.system.H, self.system.u, operator, **forms)

    def test_a_dissipation_that_is_not_symmetric(self):
        with pytest.raises(ValueError, match="dissipation is not symmetric"):
            self.build(dissipation=self.mu[0] * self.v[1] * dx)

    def test_negative_dissipations(self):
        mu, v = self.mu, self.v
        for r in (
            -mu[1] * v[1],
            (self.x - 0.2) * mu[1] * v[1],
            inner(mu, v) + 1.1 * (mu[0] * v[1] + mu[1] * v[0]),
            mu[0] * v[0] - Constant(1e-20) * mu[1] * v[1],
        ):
            with pytest.raises(ValueError, match="dissipation is negative"):
                self.build(dissipation=r * dx)

    def test_one_that_turns_negative_later(self):
        t = Constant(0)
        system = self.build(self.system.operator, dissipation=(1 - t) * self.system.dissipation)
        stepper = TimeStepper(system, AVF(), t, 0.25)
        with pytest.raises(ValueError, match="dissipation is negative"):
            stepper.run(2)
        assert float(t) == 1

    def test_damping_in_the_operator(self):
        for damping in (self.system.dissipation, self.mu[1] * self.v[1] * ds):
            with pytest.raises(ValueError, match="only removes energy.*dissipation="):
                self.build(self.system.operator - damping)
        with pytest.raises(ValueError, match="boundary term"):
            self.build(self.mu[0].dx(0) * self.v[0] * dx)

    def test_missing_and_misshapen_forms(self):
        with pytest.raises(TypeError, match="a skew operator, a dissipation or both"):
            self.build()
        with pytest.raises(ValueError, match="source must be a form of rank 1"):
            self.build(self.system.operator, source=self.system.dissipation)
