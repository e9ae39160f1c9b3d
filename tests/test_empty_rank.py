"""Three ranks, of which the first has no cells, give what one does."""

import math

import numpy as np
import pytest
from equations import *
from firedrake import *
from matplotlib.figure import Figure
from open_equations import scheme_name, schroedinger_poisson

from firedrake_pavf import *
from firedrake_pavf.solvers.factors import choices
from firedrake_pavf.solvers.factors.frontal import subdomain
from firedrake_pavf.solvers.factors.frontal.pc import frontal_part
from firedrake_pavf.solvers.preconditioning import fallback_chain
from firedrake_pavf.solvers.preconditioning.backoff import Backoff

pytestmark = [pytest.mark.parallel(3), coarse_steps]
CELLS, DT = 24, 0.02


def interval(comm, *ends):
    partition = None, None
    if comm.rank == 0 and comm.size > 1:
        partition = [0, *map(len, np.array_split(range(CELLS), comm.size - 1))], range(CELLS)
    return IntervalMesh(CELLS, *ends, comm=comm, distribution_parameters={"partition": partition})


def string(comm):
    """At rest, until its end moves."""
    V, t = FunctionSpace(interval(comm, 1), "CG", 2), Constant(0)
    z = Function(V * V)
    (p, u), W = split(z), z.function_space()
    H = (p**2 / 2 + u.dx(0) ** 2 / 2 + u.dx(0) ** 4 / 4) * dx
    bcs = [DirichletBC(W.sub(0), 0.3 * t**2, 1), DirichletBC(W.sub(1), 0.1 * t**3, 1)]
    return Case(HamiltonianSystem(H, z, -canonical(W), bcs=bcs), t=t)


def kdv(comm):
    """Between walls, since Firedrake cannot make a periodic mesh with an empty rank."""
    V = FunctionSpace(interval(comm, -8, 8), "CG", 2)
    u = Function(V).interpolate(1.5 / cosh(SpatialCoordinate(V.mesh())[0]) ** 2)
    H, bc = (u.dx(0) ** 2 / 2 - u**3 / 3) * dx, DirichletBC(V, 0, "on_boundary")
    return Case(HamiltonianSystem(H, u, d_dx(V), bcs=bc))


def nls(comm):
    return nls_soliton(mesh=interval(comm, -8, 8))


def with_potential(comm):
    return schroedinger_poisson(interval(comm, pi))


def final_state(case):
    """The sorted values of each field, which do not depend on how the nodes are numbered."""
    fields = (case.u.comm.allgather(field.dat.data_ro.ravel()) for field in case.u.subfunctions)
    return np.concatenate([np.sort(np.concatenate(field)) for field in fields])


def beside_one_rank(make_case, scheme, tolerance=None, error=1e-11, held=None, **options):
    """The stepper on all ranks, after a run that must end as on one."""

    def run(comm):
        case = make_case(comm)
        assert (values(case.u).size == 0) == (comm.size > 1 and comm.rank == 0)
        stepper = case.stepper(scheme, DT, conserve=[held(case.u)] if held else [], **options)
        stepper.run(6 * DT, tolerance)
        return stepper, final_state(case)

    stepper, found = run(COMM_WORLD)  # first, so that only one rank compiles
    _, expected = run(COMM_SELF)
    assert abs(found - expected).max() < error * abs(expected).max()
    return stepper


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(choices, "FEW_UNKNOWNS", 1)


@pytest.mark.parametrize(
    "scheme",
    [PAVF(), Kahan(), Midpoint(), Furihata(), AVF(order=4), AVF(order=6), Furihata(order=8)],
    ids=scheme_name,
)
@pytest.mark.grid(most=4)
def test_schemes_and_orders(scheme):
    beside_one_rank(kdv, scheme)


@pytest.mark.parametrize("scheme", [PAVF(), AVF(order=4)], ids=scheme_name)
@pytest.mark.grid(most=1)
def test_an_algebraic_field(scheme):
    beside_one_rank(with_potential, scheme)


@pytest.mark.parametrize("rule", [LUMPED, dx(degree=2)], ids=["lumped", "consistent"])
def test_leapfrog(rule):
    def wave(comm):
        V = VectorFunctionSpace(interval(comm, 4), "CG", 1, dim=2)
        z = Function(V).interpolate(as_vector([cos(SpatialCoordinate(V.mesh())[0]), 0]))
        H = (z[1] ** 2 / 2 + z[0] ** 4) * rule + z[0].dx(0) ** 2 / 2 * dx
        return Case(HamiltonianSystem(H, z, canonical(V, rule), mass=mass_form(V, rule)))

    beside_one_rank(wave, Leapfrog(order=4))


@pytest.mark.sweep
def test_a_tolerance_with_moving_data():
    beside_one_rank(string, AVF(order=4), tolerance=1e-5, error=1e-4)


def test_matched_solves_and_a_further_invariant():
    options = {"held": lambda u: inner(u, u) * dx, "restore_invariant": True}
    history = beside_one_rank(nls, AVF(order=4), error=1e-6, **options).history
    assert history.drift().max() < 1e-13


@pytest.mark.parametrize("skipped", [1, 2], ids=["single stage", "all stages"])
def test_newtons_method_on_all_stages(monkeypatch, skipped):
    whole = fallback_chain.FallbackChain

    def without_the_first(candidates, may_be_stationary):
        for candidate in candidates[:skipped]:
            candidate.backoff = Backoff(math.inf)
            candidate.backoff.rest()
        return whole(candidates, False)

    monkeypatch.setattr(fallback_chain, "FallbackChain", without_the_first)
    assert "under a Krylov method" in " ".join(
        beside_one_rank(string, AVF(order=4)).explain().split()
    )


@pytest.mark.parametrize("make_case", [string, nls])
def test_the_stages_of_a_large_wave_or_schroedinger_equation(large, make_case):
    stepper = beside_one_rank(make_case, AVF(order=6))
    pcs = stepper.snes.ksp.pc.getPythonContext().preconditioner.factors
    assert pcs and all(map(frontal_part, pcs))


@pytest.mark.parametrize(
    ("make_case", "narrow", "kind"),
    [(kdv, True, "python"), (nls, False, "asm"), (kdv, False, "telescope")],
)
def test_the_ways_to_share_a_large_factorisation(large, monkeypatch, make_case, narrow, kind):
    if not narrow:
        monkeypatch.setattr(subdomain, "_WIDEST_CUT", 0)
    assert beside_one_rank(make_case, PAVF()).snes.ksp.pc.getType() == kind


def test_a_checkpoint(tmp_path):
    path, case = COMM_WORLD.bcast(tmp_path) / "state.h5", string(COMM_WORLD)
    stepper = case.stepper(AVF(order=4), DT)
    stepper.run(3 * DT, checkpoint=path)
    stepper.run(6 * DT)
    unbroken = final_state(case)
    stepper.load(path)
    stepper.run(6 * DT)
    assert final_state(case) == pytest.approx(unbroken, abs=1e-13 * abs(unbroken).max())


def test_plots():
    (x,) = SpatialCoordinate(interval(COMM_WORLD, 2))
    assert plot_field(x**2, Figure().subplots()).get_ydata()[[0, -1]] == pytest.approx([0, 4])
    x, _ = SpatialCoordinate(UnitSquareMesh(1, 1))
    colours = plot_field(x, Figure().subplots()).get_array()
    assert (colours.min(), colours.max()) == pytest.approx((0, 1))
