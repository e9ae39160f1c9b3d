from functools import cache, cached_property

import numpy as np
import pytest
from equations import *
from firedrake import *
from open_equations import *
from scipy.integrate import solve_ivp

from firedrake_pavf import *

every_scheme = pytest.mark.parametrize("scheme", CONSERVING, ids=scheme_name)


def misfit(system):
    """How far H is from stationary in the algebraic fields, beside its terms."""
    u = system.u
    residual = assemble(derivative(system.H, u), bcs=[bc.reconstruct(g=0) for bc in system.bcs])
    sizes = [
        u.comm.allreduce(abs(part.dat.data_ro).max(), MPI.MAX) for part in residual.subfunctions
    ]
    return max(sizes[i] for i in system.algebraic) / max(sizes)


def run_checked(case, scheme, dt, end, functionals=None, **options):
    columns = {"misfit": lambda: misfit(case.system), **(functionals or {})}
    history = case.stepper(scheme, dt, **options).run(end, functionals=columns)
    assert history.drift().max() < 1e-12
    assert history["misfit"].max() < 1e-11
    return history


def test_camassa_holm_equals_the_implicit_midpoint_scheme_on_p1():
    case = camassa_holm_on_p1()
    stepper = case.stepper(AVF(), 0.1)
    old, new = case.u.copy(deepcopy=True), case.u.copy(deepcopy=True)
    (m0, u0), (m1, u1), (p, q) = split(old), split(new), TestFunctions(old.function_space())
    m, u = (m0 + m1) / 2, (u0 + u1) / 2
    momentum = p * (m1 - m0) + 0.1 * m * (p * u.dx(0) - p.dx(0) * u)
    residual = (momentum + q * (u1 - m1) + q.dx(0) * u1.dx(0)) * dx
    for _ in range(20):
        solve(residual == 0, new, solver_parameters={"snes_rtol": 1e-13})
        old.assign(new)
    stepper.run(2)
    assert distance(case.u, new) < 1e-11


@every_scheme
@pytest.mark.grid(most=2)
def test_camassa_holm(scheme):
    case, reference = camassa_holm_on_p1(), camassa_holm_on_p1()
    run_checked(case, scheme, 0.05, 2.02)
    reference.stepper(AVF(order=4), 0.02).run(2.02)
    assert distance(case.u, reference.u) < 1e-3


@every_scheme
@pytest.mark.grid(most=2)
def test_euler(scheme):
    case = euler()
    history = run_checked(case, scheme, 0.02, 0.4, {"enstrophy": split(case.u)[0] ** 2 * dx})
    assert history.drift("enstrophy").max() < (1e-5 if isinstance(scheme, PAVF) else 1e-12)


def test_the_stream_function_of_a_steady_flow():
    case = euler(steady=True)
    stepper = case.stepper(AVF(), 0.1)
    x, y = SpatialCoordinate(case.u.function_space().mesh().unique())
    for end in (0, 1):
        stepper.run(end)
        assert errornorm(sin(x) * sin(y) / 2, case.u.sub(1)) < 2e-2


@cache
def schroedinger_poisson_by_scipy(end):
    case = schroedinger_poisson()
    V = case.u.function_space()[1].collapse()
    free = np.setdiff1d(np.arange(V.dim()), DirichletBC(V, 0, "on_boundary").nodes)
    a, b, f = TrialFunction(V), TestFunction(V), Function(V)

    def matrix(form):
        return assemble(form).petscmat[:, :][np.ix_(free, free)]

    M, K, triples = matrix(a * b * dx), matrix(a.dx(0) * b.dx(0) * dx), []
    for node in free:
        f.dat.data[:] = np.arange(V.dim()) == node
        triples.append(matrix(f * a * b * dx))
    T = np.array(triples)

    def rate(_, psi):
        phi = np.linalg.solve(K, np.einsum("ijk,j,k", T, psi.conj(), psi).real)
        return -1j * np.linalg.solve(M, K @ psi + np.einsum("ijk,i,k", T, phi, psi))

    start = case.u.sub(0).dat.data_ro[free] @ [1, 1j]
    return free, solve_ivp(rate, (0, end), start, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


@pytest.mark.parametrize("scheme", [*CONSERVING, AVF(order=8)], ids=scheme_name)
@pytest.mark.sweep(but=["PAVF", "AVF4", "Furihata6"])
@pytest.mark.sweep(but=["Furihata6"])
def test_orders_on_schroedinger_poisson(scheme):
    free, expected = schroedinger_poisson_by_scipy(0.1)
    order, errors = getattr(scheme, "order", 2), []
    for steps in {2: (128, 256), 4: (64, 128), 6: (32, 64), 8: (16, 32)}[order]:
        case = schroedinger_poisson()
        history = run_checked(case, scheme, 0.1 / steps, 0.1, {"mass": split(case.u)[0] ** 2 * dx})
        errors.append(abs(case.u.sub(0).dat.data_ro[free] @ [1, 1j] - expected).max())
    assert orders(errors)[0] == pytest.approx(order, abs=0.5)
    if isinstance(scheme, Furihata):
        assert history.drift("mass").max() < 1e-12


@pytest.mark.parametrize("scheme", [PAVF(fallback=False), AVF()], ids=scheme_name)
@pytest.mark.sweep
def test_a_long_run(scheme):
    case = schroedinger_poisson()
    stepper = case.stepper(scheme, 0.02)
    history = stepper.run(60, record_every=25, functionals={"misfit": lambda: misfit(case.system)})
    assert max(history.drift().max(), history["misfit"].max() / 10) < 1e-12
    assert history.drift("energy").max() < 5e-3


@cache
def default_solution(scheme):
    case = schroedinger_poisson()
    case.stepper(scheme, 0.02).run(0.21)
    return case.u


@pytest.mark.parametrize("scheme", [PAVF(), PAVF(levels=3), AVF(order=4)], ids=scheme_name)
@pytest.mark.parametrize(
    ("unit", "options"),
    [
        (1e-20, {}),
        (1e20, {"auxiliary": True}),
        (1, {"fast_path": False}),
        (1, {"solver_parameters": presets.ITERATIVE | {"algebraic": {"pc_type": "icc"}}}),
    ],
    ids=str,
)
@pytest.mark.grid(most=2)
@pytest.mark.sweep(only=["fast_path"])
def test_paths_and_units_give_the_same_solution(scheme, unit, options):
    case = schroedinger_poisson(unit=unit)
    assert case.stepper(scheme, 0.02, **options).run(0.21).drift().max() < 1e-12
    case.u.sub(1).assign(unit * case.u.sub(1))
    assert distance(case.u, default_solution(scheme)) < 1e-9


@pytest.mark.parametrize("scheme", [PAVF(), AVF(), Furihata(order=4)], ids=scheme_name)
@pytest.mark.grid(most=1)
def test_with_the_correction_and_with_dissipation(scheme):
    case = schroedinger_poisson()
    mass = split(case.u)[0] ** 2 * dx
    options = {"restore_invariant": True, "conserve": [mass]}
    history = run_checked(case, scheme, 0.01, 0.5, {"mass": mass}, **options)
    assert history.drift("mass").max() < 1e-12
    damped = schroedinger_poisson(
        dissipation=lambda mu, v: 0.1 * inner(mu, v) * dx, source=lambda mu, v: v[0] * dx
    )
    assert_balanced(run_checked(damped, scheme, 0.01, 0.505))


def small_system(density):
    """An oscillator (q, p) and one algebraic number y."""
    mesh = UnitIntervalMesh(1)
    W = VectorFunctionSpace(mesh, "DG", 0, dim=2) * FunctionSpace(mesh, "DG", 0)
    z = set_fields(Function(W), Constant([1, 0]), Constant(0))
    (w, y), (mu, _), (v, _) = split(z), TrialFunctions(W), TestFunctions(W)
    H = (inner(w, w) / 2 + density(w[0], y)) * dx
    return Case(HamiltonianSystem(H, z, (mu[1] * v[0] - mu[0] * v[1]) * dx, algebraic=[1]))


@pytest.mark.parametrize(
    ("density", "force", "scheme"),
    [
        (lambda q, y: q * y - cosh(y), np.arcsinh, AVF(order=4)),
        (lambda q, y: q * y - cosh(y), np.arcsinh, Furihata()),
        (lambda q, y: q**3 * y - y**2, lambda q: 1.5 * q**5, PAVF()),
        (
            lambda q, y: q * y - (2 + q) * y**2 / 2,
            lambda q: (q**2 / 2 + 2 * q) / (2 + q) ** 2,
            PAVF(),
        ),
        (lambda q, y: (q - y) ** 2 / 2 + y**2 / 2, lambda q: q / 2, PAVF()),
        (lambda q, y: q * y - y**2 / 2, lambda q: q, ExplicitPAVF()),
    ],
)
@pytest.mark.sweep(only=["scheme1", "scheme2", "scheme5"])
@pytest.mark.grid(most=1)
def test_other_dependences_on_the_algebraic_field(density, force, scheme):
    def rate(_, w):
        return [w[1], -w[0] - force(w[0])]

    expected, errors = solve_ivp(rate, (0, 2), [1, 0], rtol=1e-13, atol=1e-13).y[:, -1], []
    for dt in (0.04, 0.02):
        case = small_system(density)
        run_checked(case, scheme, dt, 2)
        errors.append(abs(values(case.u)[:2] - expected).max())
    assert orders(errors)[0] == pytest.approx(getattr(scheme, "order", 2), abs=0.3)


@pytest.mark.parametrize("scheme", [PAVF(), AVF(order=4)], ids=scheme_name)
def test_moving_dirichlet_data_on_the_algebraic_field(scheme):
    t = Constant(0)
    case = euler(bcs=lambda W: DirichletBC(W.sub(1), 1 + sin(t), "on_boundary"))
    case.t, expected = t, euler()
    case.stepper(scheme, 0.02).run(0.2)
    expected.stepper(scheme, 0.02).run(0.2)
    expected.u.sub(1).assign(expected.u.sub(1) + 1 + np.sin(0.2))
    assert distance(case.u, expected.u) < 1e-10


def test_right_after_every_start_and_load(tmp_path):
    case = schroedinger_poisson()
    stepper = case.stepper(PAVF(), 0.02)
    assert misfit(case.system) < 1e-13
    case.u.sub(0).assign(2 * case.u.sub(0))
    stepper.energy()
    assert misfit(case.system) < 1e-13
    stepper.run(0.1, checkpoint=tmp_path / "state.h5")
    again = schroedinger_poisson(load_mesh(tmp_path / "state.h5"))
    resumed = again.stepper(PAVF(), 1.0)
    resumed.load(tmp_path / "state.h5")
    assert misfit(again.system) < 1e-13
    stepper.run(0.3)
    resumed.run(0.3)
    assert distance(again.u, case.u) < 1e-12


@pytest.mark.parallel(2)
@pytest.mark.parametrize("scheme", [PAVF(), AVF(order=4)], ids=scheme_name)
@pytest.mark.sweep(but=["AVF4"])
def test_two_ranks(scheme):
    path = str(ROOT / "tests" / "data" / "square.msh")
    for make_case in (
        lambda comm: euler(Mesh(path, comm=comm)),
        lambda comm: schroedinger_poisson(IntervalMesh(8, pi, comm=comm)),
    ):
        found = []
        for case in map(make_case, (COMM_SELF, COMM_WORLD)):
            x = SpatialCoordinate(case.u.function_space().mesh().unique())
            moment = {"moment": x[0] * split(case.u)[1] ** 2 * dx}
            found.append(run_checked(case, scheme, 0.02, 0.21, moment)["moment"])
        assert found[1] == pytest.approx(found[0], rel=1e-10)


class Pin(DirichletBC):
    @cached_property
    def nodes(self):
        return np.arange(self.function_space().comm.rank == 0)


def test_a_field_that_is_fixed_only_up_to_a_constant():
    mesh = PeriodicSquareMesh(12, 12, 2 * pi)
    free = euler(mesh, steady=True, bcs=lambda W: [])
    pinned = euler(mesh, steady=True, bcs=lambda W: Pin(W.sub(1), 0, "on_boundary"))
    for case in (free, pinned):
        run_checked(case, AVF(), 0.1, 0.3)
    omega, psi = split(free.u)
    assert norm(psi - omega / 2) < 0.02 * norm(psi)
    assert abs(assemble(psi * dx)) < 1e-13
    assert norm(grad(psi - split(pinned.u)[1])) < 1e-12


def test_refusals():
    system = camassa_holm_on_p1().system
    H, z, b, W = system.H, system.u, system.operator, system.u.function_space()
    for options, error, message in [
        ({"mass": system.mass}, ValueError, r"leaves out field 1.*algebraic=\[1\]"),
        ({"algebraic": [1], "mass": mass_form(W)}, ValueError, "mass form has the trial or test"),
        ({"algebraic": [0]}, ValueError, "operator form has the trial or test"),
        ({"algebraic": [0, 1]}, ValueError, "nothing is stepped"),
        ({"algebraic": [2]}, ValueError, "from 0 to 1"),
        ({"algebraic": ["u"]}, TypeError, "by number"),
    ]:
        with pytest.raises(error, match=message):
            HamiltonianSystem(H, z, b, **options)
    with pytest.raises(ValueError, match="does not determine"):
        small_system(lambda q, y: q * y)
    with pytest.raises(ValueError, match="more than quadratic.*AVF"):
        small_system(lambda q, y: q * y - y**2 - y**4).stepper(PAVF(), 0.1)
    with pytest.raises(ValueError, match="contains an algebraic field"):
        TimeStepper(system, PAVF(), Constant(0), 0.1, conserve=[z[1] * dx])


def test_a_multiplier_that_is_listed_as_algebraic_is_told_of_multipliers():
    mesh = UnitSquareMesh(2, 2)
    z = Function(W := VectorFunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "DG", 0))
    (u, y), (mu, pressure), (v, _) = split(z), TrialFunctions(W), TestFunctions(W)
    kinetic, viscous = inner(u, u) / 2 * dx, inner(grad(mu), grad(v)) * dx
    for H, operator in (
        (kinetic + y * div(u) * dx, None),
        (kinetic, None),
        (kinetic, pressure * div(v) * dx),
    ):
        with pytest.raises(ValueError, match="multipliers= instead"):
            HamiltonianSystem(H, z, operator, dissipation=viscous, algebraic=[1])


def test_ions_settle_in_the_mirror_image_when_the_voltage_is_reversed():
    mesh = UnitIntervalMesh(16)
    V = FunctionSpace(mesh, "CG", 1)
    W, voltage, dq = V * V * V, Constant(2), dx(degree=3)
    z = Function(W).assign(1)
    (p, n, phi), (a, b, _), (c, d, _) = split(z), TrialFunctions(W), TestFunctions(W)
    H = (p * ln(p) + n * ln(n) + (p - n) * phi - Constant(0.01) * phi.dx(0) ** 2 / 2) * dq
    mobility = (p * a.dx(0) * c.dx(0) + n * b.dx(0) * d.dx(0)) * dq
    bcs = [DirichletBC(W.sub(2), voltage, 1), DirichletBC(W.sub(2), 0, 2)]
    system = HamiltonianSystem(H, z, dissipation=mobility, algebraic=[2], bcs=bcs)
    stepper = Case(system).stepper(AVF(order=4), 0.01)
    stepper.run(1, tolerance=1e-4)
    before = values(z.sub(0))
    voltage.assign(-2)
    stepper.run(2, tolerance=1e-4)
    assert values(z.sub(1)) == pytest.approx(before, rel=1e-3)
