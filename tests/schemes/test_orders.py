"""AVF and Furihata at orders 4, 6 and 8."""

import irksome
import numpy as np
import pytest
from equations import *
from firedrake import *
from hard_problems import elastic_body, spinning_bar
from scipy.integrate import solve_ivp

from benchmarks.parasitic_problems import nls_on
from experiments.long_solitons import run_bbm, run_two_solitons
from firedrake_pavf import *

families = pytest.mark.parametrize("family", [AVF, Furihata])
high_orders = pytest.mark.parametrize("order", [4, 6, 8])


def assert_order(order, errors):
    assert orders(errors)[-1] == pytest.approx(order, abs=0.35), errors


def top():
    """A triple product, a cosine, t in H and in the operator, and an operator that contains u."""
    V, t = VectorFunctionSpace(UnitIntervalMesh(1), "DG", 0, dim=3), Constant(0)
    u, forcing = Function(V).interpolate(Constant([0.8, 0.5, 0.6])), Constant(0)
    density = u[0] ** 2 + u[1] ** 2 / 2 + u[0] * u[1] * u[2] - cos(u[2] - forcing * sin(t))
    operator = (1 + cos(t) / 3) * inner(cross(u, TrialFunction(V)), TestFunction(V)) * dx
    return Case(HamiltonianSystem(density * dx, u, operator), t=t), forcing


@families
@high_orders
@pytest.mark.parametrize("forced", [0, 1])
@pytest.mark.sweep(
    but=["0-4-AVF", "0-6-Furihata", "0-8-AVF", "1-4-Furihata", "1-6-AVF", "1-8-Furihata"]
)
@pytest.mark.grid(most=2)
def test_order_with_an_operator_that_contains_u(family, order, forced):
    def velocity(t, u):
        a, b, c = u
        gradient = [2 * a + b * c, b + a * c, a * b + np.sin(c - forced * np.sin(t))]
        return (1 + np.cos(t) / 3) * np.cross(u, gradient)

    exact = solve_ivp(velocity, (0, 6), [0.8, 0.5, 0.6], "DOP853", rtol=3e-14, atol=1e-15).y[:, -1]
    errors = []
    for steps in (16, 32):
        case, forcing = top()
        forcing.assign(forced)
        stepper = case.stepper(family(order=order), 6 / steps)
        history = stepper.run(6, functionals={"Casimir": case.u**2 * dx})
        errors.append(np.linalg.norm(values(case.u) - exact))
        assert history.drift("Casimir").max() < 1e-13
        assert forced or history.drift().max() < 1e-13
    assert_order(order, errors)


def driven_wave():
    """uₜₜ = uₓₓ − u³ + f with moving ends, whose solution (1 + x²) cos 2t lies in the space."""
    mesh, t = IntervalMesh(2, 6), Constant(0.3)
    V, (x,) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh) / 6

    def exact(t):
        return (1 + x**2) * as_vector([cos(2 * t), -2 * sin(2 * t)]) / 2

    z = set_fields(Function(V * V), *exact(t))
    (u, p), wave = split(z), exact(t)[0]
    force = wave**3 - 4 * wave - cos(2 * t) / 36
    H = ((p**2 + u.dx(0) ** 2) / 2 + u**4 / 4 - force * u) * dx(degree=8)
    bcs = [DirichletBC(z.function_space().sub(i), exact(t)[i], "on_boundary") for i in range(2)]
    return Case(HamiltonianSystem(H, z, canonical(V * V), bcs=bcs), exact, t)


@high_orders
@pytest.mark.parametrize(
    ("family", "options"), [(AVF, {}), (AVF, {"auxiliary": True}), (Furihata, {})]
)
@pytest.mark.grid(most=2)
def test_order_with_forcing_and_moving_boundary_data(family, options, order):
    errors = []
    for steps in (8, 16):
        case = driven_wave()
        case.stepper(family(order=order), 3 / steps, **options).run(3.3)
        errors.append(case.error(3.3))
    assert_order(order, errors)


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.sweep(but=["[2]"])
def test_avf_is_irksomes_petrov_galerkin_scheme(degree):
    case = Case(nls_on(unstructured_square(), roughness=0.05))
    theirs, v = case.u.copy(deepcopy=True), TestFunction(case.u.function_space())
    gradient = replace(derivative(case.system.H, case.u, v), {case.u: theirs, v: perp(v)})
    stepper = irksome.TimeStepper(
        inner(irksome.Dt(theirs), v) * dx - gradient,
        irksome.ContinuousPetrovGalerkinScheme(degree, quadrature_degree=4 * degree - 1),
        Constant(0),
        Constant(0.2),
        theirs,
        solver_parameters={"snes_rtol": 1e-13},
    )
    for _ in range(5):
        stepper.advance()
    case.stepper(AVF(order=2 * degree), 0.2).run(1)
    assert distance(case.u, theirs) < 1e-10


NONLINEARITIES = {
    "cubic": lambda density: density**2 / 2,
    "quintic": lambda density: density**3 / 3,
    "saturable": lambda density: density - ln(1 + density),
}


@pytest.mark.parametrize(
    ("scheme", "name"),
    [
        *((Furihata(order=4), name) for name in NONLINEARITIES),
        (Furihata(order=6), "saturable"),
        (Furihata(order=8), "cubic"),
        (AVF(order=4), "saturable"),
        (AVF(order=6), "cubic"),
        (AVF(order=8), "cubic"),
    ],
    ids=str,
)
@coarse_steps
@pytest.mark.sweep
def test_a_thousand_steps_on_an_unstructured_mesh(scheme, name):
    V = VectorFunctionSpace(unstructured_square(), "CG", 1)
    x, y = SpatialCoordinate(V.mesh())
    u = Function(V).interpolate(as_vector([1 + cos(x) / 2, cos(2 * y) / 3]))
    H = (inner(grad(u), grad(u)) / 2 + NONLINEARITIES[name](inner(u, u))) * dx(degree=4)
    history = (
        Case(HamiltonianSystem(H, u, canonical(V)))
        .stepper(scheme, 0.05)
        .run(50, functionals={"mass": u**2 * dx}, record_every=10)
    )
    assert history.drift().max() < 1e-12
    assert isinstance(scheme, AVF) or history.drift("mass").max() < 1e-12


def neo_hookean(case):
    u, p = split(case.u)
    F = Identity(2) + grad(u)
    stored = (inner(F, F) - 2) / 2 - ln(det(F)) + ln(det(F)) ** 2
    H = (inner(p, p) / 2 + stored) * dx(degree=4)
    return Case(HamiltonianSystem(H, case.u, case.system.operator))


def momenta(case):
    (u, p), x = split(case.u), SpatialCoordinate(case.u.function_space().mesh().unique())
    return {"x": p[0] * dx, "y": p[1] * dx, "spin": inner(perp(x + u), p) * dx}


@pytest.mark.parametrize("material", [lambda case: case, neo_hookean], ids=["StVK", "neo-Hookean"])
@pytest.mark.grid(most=1)
def test_furihata_conserves_both_momenta_of_a_tumbling_body(material):
    case = material(elastic_body(RectangleMesh(3, 1, 2, 1), 1, 2, 1))
    x = SpatialCoordinate(case.u.function_space().mesh().unique())
    case.u.sub(1).interpolate(0.3 * perp(x) + Constant([0.1, 0]))
    stepper = case.stepper(Furihata(order=4), 0.05)
    history = stepper.run(50, functionals=momenta(case), record_every=10)
    for name in ("energy", "x", "y", "spin"):
        assert history.drift(name).max() < 1e-12, name


@pytest.mark.parallel([1, 2])
def test_a_stronger_solver_takes_over_on_a_steel_bar():
    case = spinning_bar()
    history = case.stepper(Furihata(order=4), 0.1).run(3, functionals=momenta(case))
    u, x = split(case.u)[0], SpatialCoordinate(case.u.function_space().mesh().unique())
    angle = np.arctan2(*(assemble(inner(y, x + u) * dx) for y in (perp(x), x)))
    assert angle == pytest.approx(3, abs=1e-5)
    assert max(history.drift().max(), history.drift("spin").max()) < 1e-11


def interior_penalty():
    V = VectorFunctionSpace(IntervalMesh(12, 2 * pi), "DG", 1, dim=2)
    u = Function(V).interpolate(as_vector([cos(SpatialCoordinate(V.mesh())[0]), 0.2]))
    jumps = inner(jump(u), jump(u))
    H = (inner(grad(u), grad(u)) + inner(u, u) ** 2) / 4 * dx + (jumps + jumps * avg(u[0])) * dS
    return Case(HamiltonianSystem(H + cos(u[1]) * ds, u, canonical(V)))


@families
@pytest.mark.parametrize(
    "make_case",
    [camassa_holm, lambda: acoustics(unstructured_square()), interior_penalty],
    ids=["mass form", "H(div)", "facets"],
)
@pytest.mark.sweep(only=["facets-Furihata", "mass form-AVF", "H(div)-AVF"])
@pytest.mark.grid(most=1)
def test_other_structures_agree_with_order_two(make_case, family):
    """Richardson's extrapolation of order 2 is an independent result of order 4."""

    def solution(scheme, dt):
        case = make_case()
        assert case.stepper(scheme, dt).run(0.21).drift().max() < 1e-12
        return values(case.u)

    coarse, fine = (solution(AVF(), 0.21 / steps) for steps in (100, 200))
    found = solution(family(order=4), 0.004)
    assert abs(found - (4 * fine - coarse) / 3).max() < 0.02 * abs(fine - coarse).max()


@pytest.mark.sweep
def test_the_two_soliton_solution():
    history, error = run_two_solitons(Furihata(order=8), periods=1, steps=100)
    assert history["mass"] == pytest.approx(12, rel=1e-7)
    assert 2 * history.energy == pytest.approx(-48, rel=1e-7)
    assert max(history.drift().max(), history.drift("mass").max()) < 1e-12
    assert error < 1e-4


@pytest.mark.sweep
def test_andrews_and_farrells_solitary_wave():
    history, speed = run_bbm(2000)
    assert speed == pytest.approx(1.617, abs=1e-3)
    assert history["norm"] == pytest.approx(15.96635, abs=5e-4)
    assert history.drift().max() < 1e-12


@families
def test_checkpoints_and_a_shorter_last_step(family, tmp_path):
    case, path = gkdv(), tmp_path / "state.h5"
    stepper = case.stepper(family(order=6), 0.3)
    assert stepper.run(1, checkpoint=path).drift().max() < 1e-13
    stepper.run(2)
    assert case.error(2) < 2e-5
    resumed_case = gkdv(mesh=load_mesh(path))
    resumed = resumed_case.stepper(family(order=6), 1.0)
    resumed.load(path)
    resumed.run(2)
    assert distance(resumed_case.u, case.u) < 1e-12
    with pytest.raises(ValueError, match="another scheme.*order"):
        resumed_case.stepper(family(), 1.0).load(path)


@pytest.mark.parallel(2)
@families
@pytest.mark.parametrize("options", [{}, {"solver_parameters": presets.ITERATIVE}], ids=str)
@pytest.mark.grid(most=2)
def test_two_ranks_match_one(family, options):
    moments = []
    for comm in COMM_SELF, COMM_WORLD:
        case = Case(nls_on(Mesh(str(ROOT / "tests" / "data" / "square.msh"), comm=comm)))
        stepper = case.stepper(family(order=4), 0.05, **options)
        moments.append(stepper.run(0.52, functionals={"real": case.u[0] * dx})["real"])
    assert moments[1] == pytest.approx(moments[0], rel=1e-11)


@families
@pytest.mark.parametrize(
    ("order", "error"), [(9, ValueError), (0, ValueError), (10, ValueError), (4.0, TypeError)]
)
def test_other_orders_are_refused(family, order, error):
    with pytest.raises(error, match="6, 7 or 8" if family is AVF else "2, 4, 6 or 8"):
        family(order=order)
