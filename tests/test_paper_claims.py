"""Quick versions of the paper's experiments."""

import numpy as np
import pytest
from equations import orders

from experiments import paper as experiments


@pytest.fixture(scope="module")
def global_errors():
    return experiments.global_errors([16, 32, 64, 128])


@pytest.mark.parametrize("name", experiments.SCHEMES)
def test_second_order(global_errors, name):
    assert orders(global_errors[name][-2:, 1]) == pytest.approx(2, abs=0.2)


def test_the_linear_scheme_has_a_larger_error_constant_and_suffers_at_large_dt(global_errors):
    ratios = global_errors["LI cons"][:, 1] / global_errors["FI cons"][:, 1]
    assert 2 < ratios[-1] < 4 < ratios[0]


def test_the_linear_scheme_needs_fewer_solves_for_the_same_error(global_errors):
    _, error, solves = global_errors["FI cons"][1]
    _, linear_error, linear_solves = global_errors["LI cons"][2]
    assert linear_error < error
    assert linear_solves < solves


def test_true_energy_does_not_drift_and_is_second_order():
    time, error, drift = experiments.energy_error(0.1, 200)
    assert abs(error[time > 150]).max() < 1.5 * abs(error[time < 50]).max()
    assert drift < 1e-12
    coarse, fine = (abs(experiments.energy_error(dt, 8)[1]).max() for dt in (0.1, 0.1 / 64))
    assert np.log2(coarse / fine) / 6 == pytest.approx(2, abs=0.2)


def test_airy_blows_up_at_high_frequency_just_below_one_half():
    _, u, steps = experiments.airy(0.49, 1000)
    assert 100 < steps < 140
    # Modes 2 to 4 have τ below the 1/√(1 − 2θ) at which the roots leave the unit circle.
    spectrum = abs(np.fft.rfft(u))
    assert spectrum[2:5].max() < 1e-10
    assert np.median(spectrum[6:28]) > 0.1
    _, u, steps = experiments.airy(0.5, 3000)
    assert steps == 3000
    assert np.sqrt(2 * np.mean(u**2)) == pytest.approx(1, abs=1e-10)


def test_shape_and_distance():
    implicit, linear = (
        experiments.soliton_errors(experiments.SCHEMES[name], 100)
        for name in ("FI cons", "LI cons")
    )
    assert implicit[:, 1].mean() < linear[:, 1].mean() < 1e-2
    assert linear[-1, 2] < implicit[-1, 2]
