"""Incompressible flow, whose pressure is a multiplier."""

import irksome
import numpy as np
import pytest
from constrained_equations import (
    Flow,
    advection,
    channel,
    divergence_free,
    navier_stokes,
    taylor_green,
    taylor_hood,
    viscosity,
)
from equations import MESHES, coarse_steps, distance, sweep, values
from firedrake import *

from firedrake_pavf import (
    AVF,
    PAVF,
    Furihata,
    HamiltonianSystem,
    Kahan,
    Midpoint,
    PAVFWarning,
    load_mesh,
    read_mesh,
)

ORDERS = [(PAVF(), 2), (AVF(), 2), (AVF(order=4), 4), (Furihata(order=6), 6)]


def finished(case, scheme, steps, end=0.5, **options):
    history = case.stepper(scheme, end / steps, **options).run(end)
    assert history.drift().max() < 1e-12
    return case


def differences(first, second):
    """Of the velocity and of the pressure."""
    return np.array(list(map(distance, first.u.subfunctions, second.u.subfunctions)))


@pytest.mark.parametrize(
    ("spaces", "walls", "orders"),
    [(taylor_hood, True, [2.9, 1.9]), (divergence_free, False, [1.9, 1.9])],
)
@pytest.mark.sweep(only=["divergence_free"])
def test_taylor_green_vortices_converge_to_the_exact_ones(spaces, walls, orders):
    errors = []
    for cells in (8, 16):
        case = finished(taylor_green(spaces=spaces, cells=cells, walls=walls), AVF(order=4), 5)
        errors.append(case.errors(0.5))
        assert case.divergence() < 1e-13
    assert (np.log2(errors[0] / errors[1]) > orders).all()
    assert (errors[1] < 0.03).all()


@pytest.mark.parametrize(
    ("spaces", "stages"), [(taylor_hood, 1), (taylor_hood, 2), (divergence_free, 1)]
)
@sweep(but=["taylor_hood-2"])
def test_the_scheme_is_that_of_gauss_and_legendre_in_irksome(spaces, stages):
    case = taylor_green(spaces=spaces, cells=4)
    stepper, W = case.stepper(AVF(order=2 * stages), 0.1), case.u.function_space()
    stepper.energy()  # which projects the data
    z, (v, q), jumps = case.u.copy(deepcopy=True), TestFunctions(W), spaces is divergence_free
    u, p = split(z)
    F = (inner(irksome.Dt(u), v) - p * div(v) + q * div(u)) * dx
    F += Constant(0.05) * viscosity(u, v, jumps) - advection(u, u, v, jumps)

    options = {"snes_rtol": 1e-14, "snes_atol": 1e-14, "pc_factor_mat_solver_type": "mumps"}
    options |= {"pc_type": "lu", "mat_type": "aij", "mat_mumps_icntl_14": 500}
    options["mat_mumps_icntl_24"] = 1  # The pressure is fixed only up to a constant.
    method = irksome.GaussLegendre(stages)
    theirs = irksome.TimeStepper(
        F,
        method,
        Constant(0),
        Constant(0.1),
        z,
        solver_parameters=options,
    )
    for _ in range(4):
        stepper.advance()
        theirs.advance()
    assert distance(case.u.sub(0), z.sub(0)) < 1e-10


def vortices_in_a_disc(spaces=taylor_hood):
    """Inviscid, and at first neither free of divergence nor quite at rest on the wall."""
    mesh = UnitDiskMesh(2) if spaces is taylor_hood else read_mesh(MESHES / "disc.msh")
    noise = np.random.default_rng(1).uniform(-0.03, 0.03, mesh.coordinates.dat.data.shape)
    mesh.coordinates.dat.data[:] += (
        noise * (np.linalg.norm(mesh.coordinates.dat.data_ro, axis=1) < 0.9)[:, None]
    )
    z, (x, y) = Function(spaces(mesh)), SpatialCoordinate(mesh)
    bcs = DirichletBC(z.function_space().sub(0), 0, "on_boundary")
    z.sub(0).interpolate(perp(grad((1 - x**2 - y**2) ** 2 * (0.3 + x + x * y))))
    bcs.apply(z)
    return Flow(navier_stokes(z, bcs=bcs))


@coarse_steps
@pytest.mark.parametrize(
    ("scheme", "matched"), [(AVF(), False), (AVF(order=4), True), (PAVF(), False), (PAVF(), True)]
)
@pytest.mark.filterwarnings("ignore:PAVF gave up")
@pytest.mark.grid(most=1)
def test_inviscid_flow_keeps_its_energy_and_its_divergence_for_1000_steps(scheme, matched):
    case, divergences = vortices_in_a_disc(), []
    stepper = case.stepper(scheme, 0.004, restore_invariant=matched)
    history = stepper.run(
        4, callback=lambda _: divergences.append(case.divergence()), callback_every=37
    )
    assert stepper.solver_stats().steps == 1000
    assert history.drift().max() < 1e-12
    assert max(divergences) < 1e-14
    assert abs(assemble(split(case.u)[1] * dx)) < 1e-13


@pytest.mark.parametrize(("scheme", "order"), ORDERS, ids=repr)
@sweep(but=["AVF(order=4"])
def test_moving_inflow_keeps_the_order_in_velocity_and_pressure(scheme, order):
    reference, steps = finished(channel(), AVF(order=6), 40), {2: 20, 4: 10, 6: 6}[order]
    coarse, fine = (
        differences(finished(channel(), scheme, n), reference) for n in (steps, 2 * steps)
    )
    assert (np.log2(coarse / fine) > order - 0.35).all()


def test_pavf_takes_one_linear_solve_a_step():
    stepper = taylor_green(cells=4).stepper(PAVF(), 0.02)
    stepper.run(0.1)
    before = stepper.solver_stats().nonlinear_iterations
    stepper.run(0.3)
    assert stepper.solver_stats().nonlinear_iterations - before == 10


def test_the_pressure_needs_no_start_and_ignores_one():
    first, second = taylor_green(walls=True), taylor_green(walls=True)
    second.u.sub(1).assign(1e6)
    steppers = [case.stepper(AVF(), 0.05) for case in (first, second)]
    assert first.errors(0)[1] < 0.006
    second.u.sub(1).assign(-1e6)
    for stepper in steppers:
        stepper.run(0.1)
    assert distance(first.u, second.u) == 0


def test_data_are_projected_with_a_warning_if_that_changes_them_much():
    case = taylor_green(cells=4)
    x, _ = SpatialCoordinate(case.u.function_space().mesh().unique())
    given = case.u.sub(0).interpolate(case.exact(0)[0] + grad(sin(x))).copy(deepcopy=True)
    with pytest.warns(PAVFWarning, match="far from meeting the constraints"):
        energy = case.stepper(AVF(), 0.05).energy()
    assert case.divergence() < 1e-14
    assert abs(assemble(inner(given - case.u.sub(0), case.u.sub(0)) * dx)) < 1e-14 * energy


def test_a_fluid_at_rest_has_the_hydrostatic_pressure():
    mesh = UnitSquareMesh(4, 4)
    z, (_, y) = Function(W := taylor_hood(mesh)), SpatialCoordinate(mesh)
    weight = Constant(-9810) * TestFunctions(W)[0][1] * dx
    system = navier_stokes(
        z, 1e-6, 1000, bcs=DirichletBC(W.sub(0), 0, "on_boundary"), source=weight
    )
    for scheme in (AVF(), AVF(order=4), PAVF()):
        stepper = Flow(system).stepper(scheme, 0.1)
        stepper.run(2)
        assert errornorm(9810 * (0.5 - y), z.sub(1)) < 1e-9
        assert norm(z.sub(0)) < 1e-13


@pytest.mark.parametrize(
    "options",
    [
        {"fast_path": False},
        {"auxiliary": True},
        {"solver_parameters": {"pc_factor_mat_solver_type": "mumps"}},
        {"solver_parameters": {"ksp_reuse_preconditioner": False}},
    ],
    ids=["plain", "with mu", "MUMPS", "not kept"],
)
@pytest.mark.parametrize("scheme", [AVF(), PAVF(), AVF(order=4)], ids=repr)
@pytest.mark.parallel([1, 2])
@pytest.mark.grid(most=2)
def test_solver_paths_and_ranks_agree(scheme, options):
    alone = finished(taylor_green(SquareMesh(4, 4, 2, comm=COMM_SELF), walls=True), scheme, 4, 0.2)
    case = finished(taylor_green(cells=4, walls=True), scheme, 4, 0.2, **options)
    assert case.errors(0.2) == pytest.approx(alone.errors(0.2), rel=1e-9)


@pytest.mark.parametrize(("speed", "density"), [(1e-4, 1e3), (300.0, 1e-6)])
@pytest.mark.parametrize("scheme", [AVF(order=4), PAVF()], ids=repr)
@pytest.mark.grid(most=1)
def test_units_do_not_matter(scheme, speed, density):
    usual = finished(channel(), scheme, 20)
    other = finished(channel(speed=speed, density=density), scheme, 20, 0.5 / speed)
    for field, unit in zip(other.u.subfunctions, (speed, density * speed**2), strict=True):
        field /= unit
    assert differences(other, usual).max() < 1e-10


@pytest.mark.parametrize("matched", [False, True])
@pytest.mark.parametrize("order", [2, 4, 6])
@sweep(but=["4-True"])
def test_a_tolerance_is_met_from_rest(order, matched):
    reference, case = finished(channel(), AVF(order=6), 40, 1), channel()
    stepper = case.stepper(AVF(order=order), 0.1, restore_invariant=matched)
    history = stepper.run(1, 1e-3, absolute_tolerance=[1e-7, 0], save_at=[0.37, 1])
    assert differences(case, reference).max() < 3e-3
    assert stepper.solver_stats().steps < 200
    assert history.drift().max() < 1e-12
    assert case.divergence() < 1e-15


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", [PAVF(), AVF(order=4)], ids=repr)
@sweep(but=["nprocs=2-PAVF"])
def test_a_checkpoint_gives_the_pressure_back(scheme, tmp_path):
    path = COMM_WORLD.bcast(tmp_path / "flow.h5")
    case = channel()
    stepper = case.stepper(scheme, 0.02)
    stepper.run(0.1, checkpoint=path)
    resumed = channel(load_mesh(path))
    later = resumed.stepper(scheme, 1)
    later.load(path)
    for end in (0.1, 0.2):
        stepper.run(end)
        later.run(end)
        assert list(map(norm, resumed.u.subfunctions)) == pytest.approx(
            list(map(norm, case.u.subfunctions)), rel=1e-11
        )
    assert norm(later.levels()[-1].sub(1)) == pytest.approx(norm(case.u.sub(1)), rel=1e-11)


@pytest.mark.parametrize(("scheme", "order"), [*ORDERS, (Midpoint(), 2), (Kahan(), 2)], ids=repr)
@sweep(but=["AVF(order=4"])
def test_a_source_in_the_constraint_keeps_the_order(scheme, order):
    def swelling(scheme, steps):
        mesh, t = UnitSquareMesh(3, 3), Constant(0)
        z, (x, y) = Function(W := taylor_hood(mesh)), SpatialCoordinate(mesh)
        source = sin(2 * t) ** 2 * x * (1 + y) * TestFunctions(W)[1] * dx
        case = Flow(navier_stokes(z, 0.01, bcs=DirichletBC(W.sub(0), 0, 1), source=source), None, t)
        history = case.stepper(scheme, 1 / steps).run(1)
        assert history.drift().max() < 1e-12 or isinstance(scheme, Kahan)
        assert (
            abs(values(assemble(div(split(z)[0]) * TestFunctions(W)[1] * dx - source))).max()
            < 1e-15
        )
        return case

    reference, steps = swelling(AVF(order=6), 40), {2: 40, 4: 10, 6: 6}[order]
    coarse, fine = (differences(swelling(scheme, n), reference) for n in (steps, 2 * steps))
    assert (np.log2(coarse / fine) > order - 0.35).all()


@pytest.mark.parametrize("outlet", [False, True])
@sweep(only=["False"])
def test_equal_orders_work_with_a_stabilisation(outlet):
    mesh = SquareMesh(12, 12, 1)
    z = Function(W := VectorFunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "CG", 1))
    (mu, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    t, x = Constant(0), SpatialCoordinate(mesh)[0]
    bcs = [DirichletBC(W.sub(0).sub(1), 0, (3, 4))]
    bcs += [DirichletBC(W.sub(0).sub(0), t**2 / 2, 1 if outlet else (1, 2))]
    system = HamiltonianSystem(
        inner(split(z)[0], split(z)[0]) / 2 * dx,
        z,
        (p * div(v) - q * div(mu)) * dx,
        dissipation=(inner(grad(mu), grad(v)) / 10 + inner(grad(p), grad(q)) / 2000) * dx,
        bcs=bcs,
        multipliers=[1],
    )
    finished(Flow(system, None, t), AVF(), 50, 1)
    assert errornorm((1 if outlet else 0.5) - x, z.sub(1)) < 0.01


def test_a_further_invariant_is_held_on_the_constraint():
    def run(**options):
        mesh = PeriodicUnitSquareMesh(4, 4)
        z, (x, y) = (
            Function(W := taylor_hood(mesh) * FunctionSpace(mesh, "CG", 1)),
            SpatialCoordinate(mesh),
        )
        (u, _, c), (mu, p, mu_c), (v, q, v_c) = split(z), TrialFunctions(W), TestFunctions(W)
        z.sub(0).interpolate(as_vector([sin(2 * pi * y), cos(2 * pi * x) / 2]))
        z.sub(2).interpolate(cos(2 * pi * x))
        operator = advection(u, mu, v, False) + (p * div(v) - q * div(mu)) * dx
        operator += (mu_c * dot(u, grad(v_c)) - v_c * dot(u, grad(mu_c))) / 2 * dx
        system = HamiltonianSystem((inner(u, u) + c**2) / 2 * dx, z, operator, multipliers=[1])
        stepper = Flow(system).stepper(AVF(), 0.01, conserve=c**2 * dx, **options)
        history = stepper.run(0.2, functionals={"variance": c**2 * dx})
        assert max(history.drift().max(), history.drift("variance").max()) < 1e-13
        assert Flow(system).divergence() < 1e-15
        return z

    assert distance(run(restore_invariant=True), run()) < 0.01
