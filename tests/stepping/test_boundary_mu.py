"""Dirichlet data that enter through the value of μ on the wall."""

import numpy as np
import pytest
from equations import *
from firedrake import *
from open_equations import scheme_name

from firedrake_pavf import (
    AVF,
    PAVF,
    ExplicitPAVF,
    Furihata,
    HamiltonianSystem,
    Kahan,
    Midpoint,
    TimeStepper,
    load_mesh,
)

STANDARD = ("time", "invariant", "energy")


def rod(density, data, start, degree=1, mesh=None, **forms):
    """Diffusion along [0, 1], with these data at the two ends."""
    mesh = mesh or UnitIntervalMesh(8)
    V = FunctionSpace(mesh, "CG", degree)
    u, mu, v = Function(V), TrialFunction(V), TestFunction(V)
    u.interpolate(start(SpatialCoordinate(mesh)[0]))
    bcs = [DirichletBC(V, g, end) for end, g in enumerate(data, 1)]
    forms = {name: make(mu, v) for name, make in forms.items()}
    dissipation = inner(grad(mu), grad(v)) * dx
    return Case(HamiltonianSystem(density(u) * dx, u, dissipation=dissipation, bcs=bcs, **forms))


def heated_rod():
    """A source makes the solution a parabola, so that all error is the time step's."""
    mesh, t = IntervalMesh(2, 8), Constant(0)
    V, (x,) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)

    def exact(t):
        return (1 + x**2) * cos(2 * t) + x * sin(t)

    u, mu, v = Function(V).interpolate(exact(t)), TrialFunction(V), TestFunction(V)
    system = HamiltonianSystem(
        u**2 / 2 * dx,
        u,
        dissipation=mu.dx(0) * v.dx(0) * dx,
        source=(x * cos(t) - 2 * (1 + x**2) * sin(2 * t) - 2 * cos(2 * t)) * v * dx,
        bcs=DirichletBC(V, exact(t), "on_boundary"),
    )
    return Case(system, exact, t)


def channel(mesh=None):
    """Shallow water that drains through both ends. On the wall, μ = hu has no data for h."""
    mesh, t = mesh or IntervalMesh(4, 8), Constant(0)
    W = FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "DG", 0)
    (x,) = SpatialCoordinate(mesh)

    def exact(t):
        return as_vector([(x - 2) / (1 + t), 1 / (1 + t)])

    z = set_fields(Function(W), *exact(t))
    (u, h), (flux, head), (v, w) = split(z), TrialFunctions(W), TestFunctions(W)
    H = (h * u**2 + 100 * h**2) / 2 * dx
    operator = (head * v.dx(0) - flux.dx(0) * w) * dx
    bc = DirichletBC(W.sub(0), exact(t)[0], "on_boundary")
    return Case(HamiltonianSystem(H, z, operator, bcs=bc), exact, t)


def pipe(piston=None, density=1.0, mesh=None):
    """Sound of speed 1 in a closed pipe. From rest, a piston at x = 0 sends a pulse along it."""
    mesh, t, rho = mesh or IntervalMesh(12, 3), Constant(0), Constant(density)
    W = FunctionSpace(mesh, "CG", 4) * FunctionSpace(mesh, "DG", 3)
    (x,), z = SpatialCoordinate(mesh), Function(W)

    def pulse(s):
        return conditional(And(s > 0, s < 2), sin(pi * s / 2) ** 6, 0)

    (u, p), (mu_u, mu_p), (v, w) = split(z), TrialFunctions(W), TestFunctions(W)
    H = (rho * u**2 + p**2 / rho) / 2 * dx
    bcs = [DirichletBC(W.sub(0), pulse(t) if piston is None else piston, 1)]
    bcs += [DirichletBC(W.sub(0), 0, 2)]
    system = HamiltonianSystem(H, z, (mu_p * v.dx(0) - mu_u.dx(0) * w) * dx, bcs=bcs)
    return Case(system, lambda t: as_vector([pulse(t - x), rho * pulse(t - x)]), t)


def balanced(history):
    return history.drift().max() < 1e-12


@pytest.mark.parametrize("scheme", [AVF(), PAVF(), AVF(order=4)], ids=scheme_name)
def test_walls_keep_a_rod_at_its_steady_state(scheme):
    case = rod(lambda u: u**2 / 2, (1, 0), lambda x: 1 - x)
    start = case.u.copy(deepcopy=True)
    history = case.stepper(scheme, 0.01).run(0.2)
    assert distance(case.u, start) < 1e-12
    # ∫|∇u|² = 1, and all of it comes in at the hot end.
    assert np.diff(history["supplied"])[1:] == pytest.approx(0.01, rel=1e-10)
    assert balanced(history)


ORDERS = [
    (PAVF(), 2, 40),
    (ExplicitPAVF(), 2, 60),
    (AVF(), 2, 20),
    (Furihata(), 2, 20),
    (Midpoint(), 2, 20),
    (AVF(order=4), 4, 10),
    (Furihata(order=4), 4, 10),
    (AVF(order=6), 6, 8),
    (AVF(order=8), 8, 5),
]


@pytest.mark.parametrize("make_case", [heated_rod, channel])
@pytest.mark.parametrize(("scheme", "order", "count"), ORDERS, ids=scheme_name)
@pytest.mark.grid(most=3)
def test_order_and_balance(make_case, scheme, order, count):
    errors = []
    for steps in (count, 2 * count):
        case = make_case()
        history = case.stepper(scheme, 1 / steps).run(1)
        errors.append(case.error(1))
        assert isinstance(scheme, Midpoint) or balanced(history)
    assert orders(errors)[0] == pytest.approx(order, abs=0.4)


def test_kahan_is_exact_for_the_riccati_equations_of_the_channel():
    case = channel()
    case.stepper(Kahan(), 0.05).run(1)
    assert case.error(1) < 1e-11


@pytest.mark.parametrize("scheme", [PAVF(), AVF(), AVF(order=4)], ids=scheme_name)
@pytest.mark.parametrize(
    "options", [{"fast_path": False}, {"solver_parameters": {"pc_type": "fieldsplit"}}], ids=str
)
@pytest.mark.grid
@pytest.mark.sweep(only=["fast_path"])
def test_solver_paths_agree(scheme, options):
    found, expected = heated_rod(), heated_rod()
    assert balanced(found.stepper(scheme, 0.05, **options).run(0.5))
    expected.stepper(scheme, 0.05).run(0.5)
    assert distance(found.u, expected.u) < 1e-10


@pytest.mark.parametrize("density", [1, 1e3])
@pytest.mark.parametrize("scheme", [AVF(), AVF(order=4)], ids=scheme_name)
@pytest.mark.grid(most=1)
def test_a_piston_makes_sound(scheme, density):
    case = pipe(density=density)
    history = case.stepper(scheme, 0.01).run(2.5)
    assert case.error(2.5) < 3e-3 * density
    assert history["supplied"][-1] == pytest.approx(density * 231 / 512, rel=1e-3)  # ρ ∫ sin¹²
    # The piston is at rest again.
    assert np.ptp(history["supplied"][history.time > 2.05]) < 1e-13 * density
    assert balanced(history)


@pytest.mark.parametrize("scheme", [PAVF(), PAVF(levels=3)], ids=str)
@pytest.mark.grid(most=1)
def test_a_piston_starts_a_multistep_scheme_from_rest(scheme):
    case = pipe()
    history = case.stepper(scheme, 0.005).run(2.5, record_every=50)
    assert case.error(2.5) < 3e-3
    assert balanced(history)


def test_the_guard_leaves_the_sound_of_a_piston_alone():
    case = pipe()
    case.t.assign(0.5)
    set_fields(case.u, *case.exact(case.t))
    stepper = case.stepper(PAVF(), 0.01)
    history = stepper.run(2.5)
    assert case.error(2.5) < 1e-2
    assert balanced(history)
    assert stepper.restarts == 0


@pytest.mark.parametrize("scheme", [PAVF(), AVF(order=4)], ids=scheme_name)
@pytest.mark.grid(most=1)
def test_restore_invariant_keeps_the_data_and_the_flux(scheme):
    case = channel()
    history = case.stepper(scheme, 0.0125, restore_invariant=True).run(1)
    assert balanced(history)
    assert case.error(1) < 1e-3
    assert case.u.sub(0).dat.data_ro[case.system.bcs[0].nodes] == pytest.approx([-1, 3], rel=1e-14)


@pytest.mark.parametrize("make_case", [heated_rod, channel])
@pytest.mark.grid(most=1)
def test_a_tolerance(make_case):
    case = make_case()
    history = case.stepper(AVF(order=4), 0.01).run(2, tolerance=1e-7)
    assert case.error(2) < 1e-5 * norm(case.u)
    assert len(history) < 200
    assert balanced(history)


def test_a_shorter_last_step_restarts_pavf_with_the_data_and_the_invariant():
    case = channel()
    assert balanced(case.stepper(PAVF(), 0.03).run(1))
    assert case.error(1) < 1e-3
    assert case.u.sub(0).dat.data_ro[case.system.bcs[0].nodes] == pytest.approx([-1, 3], rel=1e-14)


@pytest.mark.parametrize("scheme", [PAVF(), AVF(order=4)], ids=scheme_name)
@pytest.mark.grid(most=1)
def test_checkpoints(tmp_path, scheme):
    unbroken = channel().stepper(scheme, 0.025)
    take_steps(unbroken, 7)
    unbroken.save(tmp_path / "state.h5")
    resumed = channel(load_mesh(tmp_path / "state.h5")).stepper(scheme, 1.0)
    resumed.load(tmp_path / "state.h5")
    found, expected = (stepper.run(0.5) for stepper in (resumed, unbroken))
    for name in expected.names:
        assert found[name] == pytest.approx(expected[name], rel=1e-11)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("scheme", [PAVF(), AVF(order=4)], ids=scheme_name)
@pytest.mark.grid(most=1)
def test_two_ranks(scheme):
    shared, alone = (
        channel(IntervalMesh(4, 8, comm=comm)).stepper(scheme, 0.025).run(0.5)
        for comm in (COMM_WORLD, COMM_SELF)
    )
    for name in alone.names:
        assert shared[name] == pytest.approx(alone[name], rel=1e-11)


def test_a_closed_wall_adds_no_columns_until_it_moves():
    speed = Constant(0)
    case = pipe(piston=speed)
    stepper = case.stepper(AVF(), 0.01)
    assert stepper.run(0.1).names == STANDARD
    speed.assign(0.5)
    case.system.bcs[0].apply(case.u)
    assert stepper.energy() > 0
    history = stepper.run(1.1, functionals={"mass": case.u[1] * dx})
    assert history["mass"] == pytest.approx(0.5 * (history.time - 0.1), abs=1e-12)
    assert stepper.supplied() == pytest.approx(0.25, rel=0.02)
    assert balanced(history)


def test_a_wall_that_opens_and_closes_within_a_run():
    case = pipe(piston=0)
    wall, speeds = case.system.bcs[0], {5: 1e-4 * case.t, 15: 0}

    def switch(stepper):
        if (step := round(float(case.t) / 0.01)) in speeds:
            wall.set_value(speeds[step])
            wall.apply(case.u)

    history = case.stepper(AVF(), 0.01).run(
        0.2, callback=switch, functionals={"t": case.t.__float__}
    )
    assert history.names == (*STANDARD, "dissipated", "supplied", "t")
    assert np.array_equal(history["t"], history.time)
    assert np.flatnonzero(np.diff(history["supplied"])).tolist() == list(range(5, 15))


@pytest.mark.parametrize("height", [0, 1])
def test_zero_data_at_which_the_density_has_a_slope(height):
    """With H = (u − 1)²/2 this is still the heat equation."""
    found, expected = (
        rod(lambda u, a=a: (u - a) ** 2 / 2, (0, 0), lambda x: height * x * (1 - x))
        for a in (Constant(1), Constant(0))
    )
    for case in (found, expected):
        assert balanced(case.stepper(AVF(), 0.01).run(0.2))
    assert values(found.u) == pytest.approx(values(expected.u), abs=1e-13)


def test_an_element_without_interpolation():
    V, t = FunctionSpace(UnitIntervalMesh(8), "Hermite", 3), Constant(0)
    exact = exp(-t) * cos(SpatialCoordinate(V.mesh())[0])
    u, mu, v = project(exact, V), TrialFunction(V), TestFunction(V)
    bc = DirichletBC(V, exact, "on_boundary")
    system = HamiltonianSystem(u**2 / 2 * dx, u, dissipation=mu.dx(0) * v.dx(0) * dx, bcs=bc)
    assert balanced(TimeStepper(system, AVF(), t, 0.01).run(0.5))
    assert errornorm(exact, u) < 1e-5


def test_an_entropy():
    """cₜ = Δ ln c is steady where ln c is linear."""
    case = rod(lambda c: c * ln(c) - c, (1, exp(1)), lambda x: 1 + (exp(1) - 1) * x, degree=3)
    assert balanced(case.stepper(AVF(), 0.05).run(4))
    assert errornorm(exp(SpatialCoordinate(case.u.function_space().mesh())[0]), case.u) < 1e-4


def test_two_materials_with_the_heat_capacity_in_the_mass_form():
    mesh = unstructured_square()
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, mu, v = Function(V).interpolate(3 + x - y), TrialFunction(V), TestFunction(V)
    system = HamiltonianSystem(
        4e6 * u**2 / 2 * dx(1) + 2e6 * u**2 / 2 * dx(2),
        u,
        mass=4e6 * mu * v * dx(1) + 2e6 * mu * v * dx(2),
        dissipation=50 * inner(grad(mu), grad(v)) * dx,
        bcs=DirichletBC(V, 3 + x - y, "on_boundary"),
    )
    assert balanced(TimeStepper(system, AVF(), Constant(0), 1e4).run(1e5))
    assert errornorm(3 + x - y, u) < 1e-11


def plane_wave(W, H, operator, wave, data, **forms):
    """The error at t = 1 of a wave that enters the unit square at an angle."""
    t, (x, y), z = Constant(0), SpatialCoordinate(W.mesh().unique()), Function(W)
    fields = wave(sin(0.6 * x + 0.8 * y - t))
    set_fields(z, *fields)
    system = HamiltonianSystem(H(*split(z)) * dx, z, operator * dx, bcs=data(fields[0]), **forms)
    assert balanced(TimeStepper(system, AVF(), t, 0.02).run(1))
    return max(errornorm(exact, found) for exact, found in zip(fields, z.subfunctions, strict=True))


@pytest.mark.parametrize("family", ["RT", "CG"])
@pytest.mark.sweep(only=["CG"])
def test_sound_in_two_dimensions(family):
    """On vector CG, each wall has data for its normal component alone."""
    mesh = UnitSquareMesh(4, 4)
    U = FunctionSpace(mesh, "RT", 3) if family == "RT" else VectorFunctionSpace(mesh, "CG", 3)
    W = U * FunctionSpace(mesh, "DG" if family == "RT" else "CG", 2)
    (mu_u, mu_p), (v, w) = TrialFunctions(W), TestFunctions(W)

    def data(u):
        if family == "RT":
            return DirichletBC(W.sub(0), u, "on_boundary")
        return [DirichletBC(W.sub(0).sub(i), u[i], (2 * i + 1, 2 * i + 2)) for i in range(2)]

    error = plane_wave(
        W,
        lambda u, p: (2 * inner(u, u) + p**2 / 2) / 2,
        mu_p * div(v) - div(mu_u) * w,
        lambda s: (as_vector([0.6 * s, 0.8 * s]), 2 * s),
        data,
    )
    assert error < 1e-3


def test_maxwell():
    mesh, eps, mu0 = UnitSquareMesh(4, 4), 4, 0.25
    W = FunctionSpace(mesh, "N1curl", 3) * FunctionSpace(mesh, "DG", 2)
    (mu_E, mu_B), (v_E, v_B) = TrialFunctions(W), TestFunctions(W)
    error = plane_wave(
        W,
        lambda E, B: (eps * inner(E, E) + B**2 / mu0) / 2,
        mu_B * curl(v_E) - curl(mu_E) * v_B,
        lambda s: (as_vector([-0.8 * s, 0.6 * s]), s),
        lambda E: DirichletBC(W.sub(0), E, "on_boundary"),
        mass=(eps * inner(mu_E, v_E) + mu_B * v_B) * dx,
    )
    assert error < 1e-4


def test_shallow_water_passes_the_ends_of_a_channel_and_not_its_banks():
    mesh, t = RectangleMesh(4, 2, 8, 4), Constant(0)
    W = FunctionSpace(mesh, "BDM", 1) * FunctionSpace(mesh, "DG", 0)
    speed, depth = as_vector([(SpatialCoordinate(mesh)[0] - 2) / (1 + t), 0]), 1 / (1 + t)
    z = set_fields(Function(W), speed, depth)
    (u, h), (flux, head), (v, w) = split(z), TrialFunctions(W), TestFunctions(W)
    system = HamiltonianSystem(
        (h * inner(u, u) + 100 * h**2) / 2 * dx,
        z,
        (head * div(v) - div(flux) * w) * dx,
        bcs=[DirichletBC(W.sub(0), speed, (1, 2)), DirichletBC(W.sub(0), 0, (3, 4))],
    )
    assert balanced(TimeStepper(system, AVF(), t, 0.02).run(1))
    assert max(errornorm(speed, z.sub(0)), errornorm(depth, z.sub(1))) < 1e-3


def test_a_viscous_string_books_the_work_of_its_moving_end():
    """uₜₜ = uₓₓ + uₓₓₜ. μ is the velocity on the wall in p, and zero in u, where a force works."""
    mesh, t = UnitIntervalMesh(2), Constant(0)
    V, (x,) = FunctionSpace(mesh, "CG", 5), SpatialCoordinate(mesh)
    W, rate = V * V, (1 + sqrt(5)) / 2
    exact = exp(x + rate * t) * as_vector([1, rate])
    z = set_fields(Function(W), *exact)
    (u, p), (_, mu), (_, v) = split(z), TrialFunctions(W), TestFunctions(W)
    bcs = [DirichletBC(W.sub(i), exact[i], "on_boundary") for i in range(2)]
    H, viscosity = (p**2 + u.dx(0) ** 2) / 2 * dx, mu.dx(0) * v.dx(0) * dx
    system = HamiltonianSystem(H, z, canonical(W), dissipation=viscosity, bcs=bcs)
    assert balanced(TimeStepper(system, AVF(), t, 0.01).run(0.5))
    assert errornorm(exact[0], z.sub(0)) < 1e-4


@pytest.mark.parametrize("scheme", [PAVF(), AVF()], ids=scheme_name)
def test_the_potential_on_the_wall_is_an_algebraic_field(scheme):
    """cₜ = Δ(c + φ) with −Δφ = c, and φ′ = 0 at x = 1, where only the solve can tell φ."""
    mesh = UnitIntervalMesh(2)
    V, (x,) = FunctionSpace(mesh, "CG", 5), SpatialCoordinate(mesh)
    W, k, t = V * V, pi / 2, Constant(0)
    exact = exp(-(k**2 + 1) * t) * sin(k * x)
    z = set_fields(Function(W), exact, 0 * x)
    (c, phi), (mu, _), (v, _) = split(z), TrialFunctions(W), TestFunctions(W)
    system = HamiltonianSystem(
        (c**2 / 2 + c * phi - phi.dx(0) ** 2 / 2) * dx,
        z,
        dissipation=mu.dx(0) * v.dx(0) * dx,
        bcs=[DirichletBC(W.sub(0), exact, "on_boundary"), DirichletBC(W.sub(1), 0, 1)],
        algebraic=[1],
    )
    assert balanced(TimeStepper(system, scheme, t, 0.005).run(0.3))
    assert errornorm(exact, z.sub(0)) < 1e-4


def test_what_cannot_be_found_is_refused():
    with pytest.raises(ValueError, match="not finite at the Dirichlet data of field 0"):
        rod(lambda c: c * ln(c) - c, (1, 0), lambda x: 1 - x / 2, degree=3).stepper(AVF(), 0.1)
    with pytest.raises(ValueError, match="cannot be found: an average.*source="):
        rod(lambda u: u**2 + cell_avg(u) ** 2, (1, 0), lambda x: 1 - x).stepper(AVF(), 0.1)
    case = pipe(piston=Constant(1))
    with pytest.raises(ValueError, match="conserve.0. cannot be held.*may flow"):
        case.stepper(AVF(), 0.1, conserve=case.u[1] * dx)
