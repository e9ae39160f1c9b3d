"""Leapfrog, against its textbook formulas, exact solutions and AVF."""

import re

import numpy as np
import pytest
import scipy.linalg
from equations import *
from firedrake import *
from open_equations import assert_balanced, euler, heat, oscillating_string

from firedrake_pavf import *
from firedrake_pavf.solvers.factors import choices

ORDERS = pytest.mark.parametrize("order", [2, 4])


def membrane(mesh=None, measure=LUMPED, density=lambda q: q**4 / 4, height=1.0):
    mesh = mesh or unstructured_square()
    V, (x, y) = VectorFunctionSpace(mesh, "CG", 1, dim=2), SpatialCoordinate(mesh)
    z = Function(V).interpolate(as_vector([height * cos(x / 2) * cos(y), 0]))
    H = (z[1] ** 2 / 2 + density(z[0])) * measure + inner(grad(z[0]), grad(z[0])) / 2 * dx
    return Case(HamiltonianSystem(H, z, canonical(V, measure), mass=mass_form(V, measure)))


def string(mesh=None, lumped=True, ends=None, both=True, kinetic=None, unit=1.0, **terms):
    """With `ends`, the left end moves so. `terms` take (q, p), μ, v, t and the measure."""
    mesh = mesh or IntervalMesh(8, pi)
    V, (x,), t = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(0)
    W, rule, rho = V * V, LUMPED if lumped else dx(degree=2), Constant(unit)
    z = set_fields(Function(W), 0.5 * sin(x / 2), unit * 0.3 * sin(x))
    q, p = split(z)
    T = kinetic(p, t) if kinetic else p**2 / (2 * rho)
    H = (T + rho * (1 - cos(q))) * rule + rho * q.dx(0) ** 2 / 2 * dx
    bcs = []
    if ends:
        time = variable(t)
        bcs = [DirichletBC(W.sub(0), ends(t), 1)]
        bcs += [DirichletBC(W.sub(1), diff(ends(time), time), 1)] * both
    arguments = (q, p), TrialFunctions(W), TestFunctions(W), t, rule
    forms = {name: make(*arguments) for name, make in terms.items()}
    system = HamiltonianSystem(H, z, canonical(W, rule), mass=mass_form(W, rule), bcs=bcs, **forms)
    return Case(system, t=t)


def oscillator(stiffness=lambda q: q**2 / 2, start=(1, 0)):
    V = VectorFunctionSpace(UnitIntervalMesh(1), "DG", 0, dim=2)
    z = Function(V).interpolate(Constant(start))
    return Case(HamiltonianSystem((z[1] ** 2 / 2 + stiffness(z[0])) * dx, z, canonical(V)))


def matrices(case):
    V = case.u.function_space().sub(0).collapse()
    u, v = TrialFunction(V), TestFunction(V)
    return (assemble(a).petscmat[:, :] for a in (u * v * LUMPED, inner(grad(u), grad(v)) * dx))


def test_a_step_is_stoermer_and_verlets_with_the_momenta_rescaled():
    case, dt = membrane(), 0.05
    (M, K), stepper = matrices(case), case.stepper(Leapfrog(), dt)
    m, (q, p) = M.diagonal(), values(case.u).reshape(-1, 2).T
    energy = stepper.energy()
    take_steps(stepper, 20)
    for _ in range(20):
        p = p - dt / 2 * (K @ q / m + q**3)
        q = q + dt * p
        p = p - dt / 2 * (K @ q / m + q**3)
    assert abs(values(case.u) - np.column_stack([q, p]).ravel()).max() < 2e-3
    assert stepper.energy() == pytest.approx(energy, rel=1e-14)
    assert abs((m @ (p**2 / 2 + q**4 / 4) + q @ K @ q / 2) / energy - 1) > 1e-4
    assert stepper.solver_stats() == (20, 0, 0)
    assert "nothing is solved" in stepper.explain()
    assert "node by node" in stepper.explain()


def drag(z, mu, v, t, rule):
    return (0.3 + z[0] ** 2) * mu[1] * v[1] * rule + 0.1 * mu[1] * v[1] * ds(2)


STRINGS = {
    "free": {},
    "consistent mass": {"lumped": False},
    "clamped in q alone": {"lumped": False, "ends": lambda t: 0 * t, "both": False},
    "shaken": {"ends": lambda t: 0.2 * sin(t) ** 2},
    "shaken, consistent": {"lumped": False, "ends": lambda t: 0.2 * sin(t) ** 2},
    "relativistic": {"kinetic": lambda p, t: sqrt(1 + p**2)},
    "changing mass": {"kinetic": lambda p, t: (2 + sin(t)) * p**2 / 4},
    "SI units": {"unit": 8e9, "lumped": False},
    "drag": {"dissipation": drag},
    "viscous and driven": {
        "lumped": False,
        "dissipation": lambda z, mu, v, t, rule: 0.01 * mu[1].dx(0) * v[1].dx(0) * dx,
        "source": lambda z, mu, v, t, rule: (cos(2 * t) + 1 / cosh(800 + t)) * v[1] * ds(2),
    },
    "both fields relaxed and driven": {
        "dissipation": lambda z, mu, v, t, rule: 0.02 * (mu[0] * v[0] + mu[1] * v[1]) * rule,
        "source": lambda z, mu, v, t, rule: (sin(t) * v[0] + z[0] * z[1] * v[1]) / 5 * rule,
    },
}


@pytest.mark.parametrize("name", STRINGS)
@ORDERS
@pytest.mark.grid(most=6)
def test_it_converges_to_avf_and_balances_the_energy(name, order):
    reference, errors = string(**STRINGS[name]), []
    exact = reference.stepper(AVF(order=6), 0.02)
    exact.run(2)
    for count in (40, 80) if order == 2 else (20, 40):
        case = string(reference.u.function_space().mesh().unique(), **STRINGS[name])
        stepper = case.stepper(Leapfrog(order=order), 2 / count)
        history = stepper.run(2)
        if not ("shaken" in name or "changing" in name):
            assert history.drift().max() < 1e-13
        pairs = zip(case.u.subfunctions, reference.u.subfunctions, strict=True)
        errors.append(max(distance(*pair) for pair in pairs))
    assert orders(errors) == pytest.approx(order, abs=0.3)
    for budget in ("dissipated", "supplied"):
        found, expected = (getattr(each, budget)() for each in (stepper, exact))
        assert found == pytest.approx(expected, rel=20 * errors[-1])


@ORDERS
def test_a_damped_and_driven_string_against_its_exact_solution(order):
    case = oscillating_string(drive=0.5, mesh=IntervalMesh(4, pi))
    assert_balanced(case.stepper(Leapfrog(order=order), 0.01).run(2))
    assert case.error(2) < {2: 1e-4, 4: 2e-6}[order]


@ORDERS
@pytest.mark.parametrize("steps_in_a_period", [40, 41, 40.37])
def test_the_energy_and_the_order_hold_through_moments_of_rest(order, steps_in_a_period):
    errors = []
    for refinement in (1, 2):
        case = oscillator()
        dt = 2 * pi / steps_in_a_period / refinement
        history = case.stepper(Leapfrog(order=order), dt).run(6 * pi)
        assert history.drift().max() < 1e-14
        errors.append(abs(values(case.u) - [1, 0]).max())
    assert orders(errors) > order - 0.3


def test_a_damped_swing_dies_away_far_below_the_round_off_of_its_first_energy():
    case = string(dissipation=lambda z, mu, v, t, rule: mu[1] * v[1] * rule)
    assert_balanced(case.stepper(Leapfrog(), 0.1).run(60))
    assert abs(values(case.u)).max() < 1e-11


def test_a_kink_stays_at_rest():
    case = kink_at_rest()
    before = values(case.u)
    assert case.stepper(Leapfrog(), 0.01).run(1).drift().max() < 1e-13
    assert abs(values(case.u) - before).max() < 1e-4


def test_the_correction_keeps_the_total_momentum():
    case = membrane(density=lambda q: 0 * q)
    case.u.sub(1).assign(0.3)
    history = case.stepper(Leapfrog(), 0.1).run(5, functionals={"p": case.u[1] * LUMPED})
    assert max(history.drift().max(), history.drift("p").max()) < 1e-13


def limit_in(error):
    return float(re.search(r"limit, which is (\S+)", str(error.value))[1])


@pytest.mark.parametrize(("order", "product"), [(2, 2), (4, 2.99)])
def test_the_limit_is_that_of_the_highest_mode(order, product):
    case = membrane(density=lambda q: q**2 / 2)
    (M, K), before = matrices(case), values(case.u)
    limit = product / np.sqrt(scipy.linalg.eigvalsh(K + M, M)[-1])
    stepper = case.stepper(Leapfrog(order=order), 1.002 * limit)
    with pytest.raises(ConvergenceError, match="stability limit") as error:
        stepper.advance()
    assert limit_in(error) == pytest.approx(limit, rel=2e-3)
    assert (values(case.u) == before).all()
    stepper.dt.assign(0.99 * limit)
    assert stepper.run(300 * limit).drift().max() < 1e-13
    assert abs(values(case.u)).max() < 2


def test_a_limit_that_falls_during_the_run_is_noticed_before_the_solution_is_lost():
    def stiffening(mesh):
        V, (x,), t = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(0)
        z = Function(V * V)
        (q, p), v = split(z), TestFunctions(V * V)[1]
        H = p**2 / 2 * LUMPED + (q.dx(0) ** 2 / 2 + q.dx(0) ** 4 / 4) * dx
        forms = {"mass": mass_form(V * V, LUMPED), "source": t**2 / 200 * cos(x) * v * LUMPED}
        return Case(HamiltonianSystem(H, z, canonical(V * V, LUMPED), **forms), t=t)

    mesh = IntervalMesh(40, pi)
    case, reference = stiffening(mesh), stiffening(mesh)
    with pytest.raises(ConvergenceError, match="stability limit") as error:
        case.stepper(Leapfrog(), 0.8 * pi / 40).run(30)
    assert limit_in(error) < 0.8 * pi / 40
    assert float(case.t) > 5
    reference.stepper(AVF(order=4), 0.1).run(float(case.t))
    assert distance(case.u, reference.u) < 1e-2


def test_strong_damping_has_its_own_limit():
    case = string(dissipation=lambda z, mu, v, t, rule: 400 * mu[1] * v[1] * rule)
    with pytest.raises(ConvergenceError, match="rate of damping 400") as error:
        case.stepper(Leapfrog(), 0.05).advance()
    assert limit_in(error) == pytest.approx(0.01, rel=1e-2)


@pytest.mark.parametrize(
    "density",
    [
        lambda q: Constant(2) * (1 - cos(Constant(1.5) * q)),
        lambda q: conditional(q > 0, q**3, 0) + abs(q) ** 2.5,
        lambda q: (q - SpatialCoordinate(q.ufl_operands[0].function_space().mesh())[0] / 7) ** 4,
    ],
    ids=["constants", "branches", "coordinates"],
)
def test_terms_at_the_nodes_are_those_of_the_kernels(density):
    mesh = unstructured_square()
    fast, plain = membrane(mesh, density=density), membrane(mesh, density=density)
    stepper = fast.stepper(Leapfrog(order=4), 0.02)
    stepper.run(0.5)
    plain.stepper(Leapfrog(order=4), 0.02, fast_path=False).run(0.5)
    assert "node by node" in stepper.explain()
    assert distance(fast.u, plain.u) < 1e-7


def test_a_term_with_another_rule_stays_with_its_kernel():
    case = membrane()
    z, V = case.u, case.u.function_space()
    H = z[1] ** 2 / 2 * LUMPED + (inner(grad(z[0]), grad(z[0])) + z[0] ** 4) * dx
    system = HamiltonianSystem(H, z, canonical(V, LUMPED), mass=mass_form(V, LUMPED))
    stepper = Case(system).stepper(Leapfrog(), 0.02)
    assert stepper.run(0.5).drift().max() < 1e-13
    assert "node by node" not in stepper.explain()


def test_vectors_and_a_reversed_order_of_fields():
    case, reference = henon_heiles(), henon_heiles()
    W = case.u.function_space()
    z = set_fields(Function(W), *(Constant(values(f)) for f in case.u.subfunctions[::-1]))
    H = replace(case.system.H, {case.u: as_vector([z[2], z[3], z[0], z[1]])})
    stepper = Case(HamiltonianSystem(H, z, -case.system.operator)).stepper(Leapfrog(order=4), 0.1)
    assert stepper.run(10).drift().max() < 1e-13
    reference.stepper(AVF(order=6), 0.1).run(10)
    assert values(z)[[2, 3, 0, 1]] == pytest.approx(values(reference.u), abs=1e-5)


@pytest.mark.parametrize(
    ("make_case", "message"),
    [
        (nls_soliton, "not the sum.*Furihata"),
        (gkdv, "not a constant matrix.*AVF"),
        (rigid_body, "not a constant matrix"),
        (heat, "no skew operator.*AVF"),
        (euler, "algebraic"),
    ],
)
def test_other_systems_are_refused(make_case, message):
    with pytest.raises(ValueError, match=message):
        make_case().stepper(Leapfrog(), 0.01)


def test_other_orders_are_refused():
    with pytest.raises(ValueError, match="2 or 4"):
        Leapfrog(order=6)


def test_a_change_of_a_coefficient_or_of_dt_gives_what_a_new_stepper_would():
    mesh, c = unstructured_square(), Constant(1)
    case, fresh = (membrane(mesh, density=lambda q: c * (q**2 + q**4)) for _ in range(2))
    stepper = case.stepper(Leapfrog(), 0.02)
    stepper.run(0.2)
    c.assign(3)
    stepper.dt.assign(0.01)
    fresh.u.assign(case.u)
    stepper.run(0.4)
    fresh.stepper(Leapfrog(), 0.01).run(0.2)
    assert distance(case.u, fresh.u) < 1e-13


def test_a_load_that_jumps_at_a_stop_keeps_the_order():
    def source(z, mu, v, t, rule):
        return conditional(t < 0.5, 1, -1) * v[1] * ds(2)

    mesh, found = IntervalMesh(8, pi), []
    for dt in (0.05, 0.025, 0.005):
        case = string(mesh, source=source)
        case.stepper(Leapfrog(order=4), dt).run(1, stops=[0.5])
        found.append(values(case.u))
    assert orders([abs(x - found[-1]).max() for x in found[:2]]) > 3.7


@ORDERS
def test_a_tolerance_keeps_the_steps_below_the_limit(order):
    mesh = unstructured_square()
    case, reference = membrane(mesh), membrane(mesh)
    stepper = case.stepper(Leapfrog(order=order), 5.0)
    history = stepper.run(3, tolerance=1e-3, save_at=[1.234, 3])
    reference.stepper(AVF(order=6), 0.05).run(3)
    assert distance(case.u, reference.u) < 1e-2
    assert history.drift().max() < 1e-13
    assert stepper.rejected_steps < 10


def test_an_iterative_mass_solve_gives_the_same_steps():
    mesh, options = IntervalMesh(8, pi), {"ksp_type": "cg", "pc_type": "jacobi"}
    direct, iterative = string(mesh, lumped=False), string(mesh, lumped=False)
    direct.stepper(Leapfrog(), 0.05).run(1)
    stepper = iterative.stepper(Leapfrog(), 0.05, solver_parameters=options)
    stepper.run(1)
    assert distance(iterative.u, direct.u) < 1e-11
    assert stepper.solver_stats().linear_iterations > 100
    (trial,) = compare_solvers(string(mesh).system, Leapfrog(), Constant(0), 0.05, {"lumped": {}})
    assert "nothing is solved" in trial.solver


def test_a_consistent_mass_in_three_dimensions_needs_no_complete_factors(monkeypatch):
    monkeypatch.setattr(choices, "FEW_UNKNOWNS", 1)

    def wave(V):
        z = Function(V).interpolate(as_vector([cos(pi * SpatialCoordinate(V.mesh())[0]), 0]))
        H = (z[1] ** 2 + inner(grad(z[0]), grad(z[0]))) / 2 * dx
        return Case(HamiltonianSystem(H, z, canonical(V)))

    V = VectorFunctionSpace(UnitCubeMesh(3, 3, 3), "CG", 1, dim=2)
    found, expected = wave(V), wave(V)
    stepper = found.stepper(Leapfrog(order=4), 0.01)
    assert stepper.run(0.2).drift().max() < 1e-13
    expected.stepper(AVF(order=6), 0.01).run(0.2)
    assert "ILU(1)" in stepper.explain()
    assert distance(found.u, expected.u) < 1e-5


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["drag", "shaken, consistent", "clamped in q alone"])
@pytest.mark.grid(most=3)
def test_ranks_and_a_checkpoint_change_nothing(tmp_path, name):
    path, mesh = COMM_WORLD.bcast(tmp_path / "run.h5"), IntervalMesh(8, pi)
    case, resumed = string(mesh, **STRINGS[name]), string(mesh, **STRINGS[name])
    serial = string(IntervalMesh(8, pi, comm=COMM_SELF), **STRINGS[name])
    first, second, alone = (c.stepper(Leapfrog(order=4), 0.05) for c in (case, resumed, serial))
    first.run(0.5, checkpoint=path)
    second.load(path)
    for stepper in (first, second, alone):
        stepper.run(2.5)
    assert distance(resumed.u, case.u) == 0
    assert norm(case.u) == pytest.approx(norm(serial.u), rel=1e-11)
    assert first.dissipated() == pytest.approx(alone.dissipated(), rel=1e-11)
