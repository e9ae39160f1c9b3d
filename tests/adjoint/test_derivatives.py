"""Gradients, tangents and Hessians, against Taylor's theorem and differences of untaped runs."""

from functools import partial

import pytest
from controlled import *
from equations import sweep

from firedrake_pavf import *
from firedrake_pavf.solvers.preconditioning import inner

pytestmark = careless
lumped_string = partial(string, lumped=True)
free_string = partial(string, lumped=True, damped=False, moving=False)
SCHEMES = {
    "PAVF": PAVF(),
    "PAVF3": PAVF(levels=3),
    "ExplicitPAVF": ExplicitPAVF(),
    "Midpoint": Midpoint(),
    "Kahan": Kahan(),
    **{f"AVF{order}": AVF(order=order) for order in range(1, 9)},
    "AVF3half": AVF(order=3, rho_inf=0.5),
    **{f"Furihata{order}": Furihata(order=order) for order in (2, 4, 6, 8)},
    **{f"Leapfrog{order}": Leapfrog(order=order) for order in (2, 4)},
}


@pytest.mark.parametrize("scheme", SCHEMES)
@sweep(but=["[PAVF]", "ExplicitPAVF", "AVF2", "AVF3half", "Furihata2", "Leapfrog2"])
def test_every_scheme(scheme):
    Recorded(lumped_string, summed_along(SCHEMES[scheme], steps=6)).check()


@pytest.mark.parametrize("control", ["initial", "H", "real", "dissipation", "source", "data"])
@pytest.mark.parametrize("scheme", ["PAVF", "AVF2", "AVF6", "Furihata2", "Leapfrog2"])
@pytest.mark.grid(most=1)
def test_each_control_alone(scheme, control):
    Recorded(lumped_string, summed_along(SCHEMES[scheme], steps=6), [control]).check()


@pytest.mark.parametrize("control", ["operator", "mass", "initial"])
@pytest.mark.parametrize("scheme", ["PAVF", "AVF4", "Furihata2"])
@sweep(but=["PAVF-operator"])
def test_a_control_that_brings_mu_back(scheme, control):
    Recorded(condensate, summed_along(SCHEMES[scheme]), [control]).check()


EQUATIONS = {
    "kdv": (kdv, "PAVF PAVF3 AVF2 AVF4 Furihata4 Kahan"),
    "heat": (heat, "PAVF AVF2 AVF4 AVF1 AVF3"),
    "river": (river, "PAVF AVF2 AVF4 AVF1 AVF3 Furihata2"),
    "vortices": (vortices, "PAVF AVF2 AVF4 Furihata2"),
    "star": (star, "PAVF AVF2 AVF4 AVF3 Furihata2"),
    "channel": (flow, "PAVF AVF2 AVF4 AVF1 AVF3"),
    "box": (partial(flow, closed=True), "PAVF AVF2 Furihata4"),
    "pendulum": (pendulum, "PAVF AVF2 AVF4 AVF5 Furihata6"),
    "ground": (ground_state, "PAVF AVF2 AVF4"),
    "heavy": (heavy, "PAVF AVF2 AVF4 AVF1 AVF3"),
    "free": (free_string, "Leapfrog2 Leapfrog4"),
    "consistent": (partial(string, moving=False), "Leapfrog2"),
    "at_rest": (partial(lumped_string, at_rest=True), "PAVF AVF6 Leapfrog2"),
    "tiny": (partial(lumped_string, unit=1e-9), "PAVF AVF6 Leapfrog2"),
    "huge": (partial(lumped_string, unit=1e8), "AVF2"),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "name, scheme", [(name, x) for name, (_, schemes) in EQUATIONS.items() for x in schemes.split()]
)
@sweep(but=["1-star-AVF2", "1-at_rest-PAVF", "1-tiny-AVF6", "1-pendulum-AVF2", "2-ground-AVF2"])
def test_kinds_of_equation(name, scheme):
    Recorded(EQUATIONS[name][0], summed_along(SCHEMES[scheme])).check()


@pytest.mark.parametrize(
    "options",
    [
        {"fast_path": False},
        {"auxiliary": True},
        {"solver_parameters": presets.FRESH_LU},
        {"solver_parameters": presets.ITERATIVE | {"adjoint": presets.ITERATIVE}},
    ],
    ids=["plain", "auxiliary", "fresh", "iterative"],
)
@pytest.mark.parametrize("scheme", ["PAVF", "AVF4"])
@sweep(but=["PAVF-iterative"])
def test_solver_paths_agree(scheme, options):
    usual, other = (
        Recorded(lumped_string, summed_along(SCHEMES[scheme], **x)) for x in ({}, options)
    )
    assert other.slope() == pytest.approx(usual.slope(), rel=1e-9)
    assert other.curvature() == pytest.approx(usual.curvature(), rel=1e-9)


def to_the_end(scheme, shortening=1, end=2, **options):
    def run(m):
        m.dt /= shortening
        m.stepper(scheme, **options).run(end)
        return m.misfit()

    return run


@pytest.mark.parametrize("scheme", ["PAVF", "AVF2", "AVF4"])
@sweep(but=["AVF2"])
def test_matched_solves_give_the_gradient_to_within_the_error_of_the_run(scheme, monkeypatch):
    monkeypatch.setattr(
        inner.Assembled, "is_cheap", False
    )  # PAVF would not iterate on an interval.
    build, scheme = partial(lumped_string, moving=False), SCHEMES[scheme]
    exact, finer, matched = (
        Recorded(build, to_the_end(scheme, *x, **y)).gradient()
        for x, y in (((), {}), ((2,), {}), ((), {"restore_invariant": True}))
    )
    assert 0 < np.linalg.norm(matched - exact) < np.linalg.norm(finer - exact)


@sweep
def test_so_does_a_further_invariant():
    def run(shortening, holds):
        def steps(m):
            further = [dot(m.u, m.u) * dx] * holds
            return to_the_end(AVF(), shortening, 0.2, conserve=further)(m)

        return Recorded(condensate, steps, ["initial", "real"])

    held, plain, finer = run(1, True), run(1, False), run(2, False)
    assert abs(held.slope() - held.central_difference()) < abs(finer.slope() - plain.slope())


@pytest.mark.parametrize("scheme", ["PAVF", "AVF2", "AVF4"])
@sweep(but=["PAVF"])
def test_through_a_damped_start(scheme):
    def stiff(m):
        m.dt = 0.5
        return heat(m)

    def run(m):
        assert m.stepper(SCHEMES[scheme]).run(2).names[-1] == "numerical_dissipation"
        return m.misfit()

    Recorded(stiff, run).check()
