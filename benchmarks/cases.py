"""The benchmark cases: problems, with their sizes and the errors to reach."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from benchmarks import kinds
from benchmarks.kinds import Equation
from benchmarks.problems import (
    Problem,
    box,
    disc,
    gross_pitaevskii,
    kdv_soliton,
    quartic_wave,
    zakharov_kuznetsov,
)


@dataclass(frozen=True)
class Case:
    """A problem, and the errors at which methods are compared on it."""

    title: str
    build: Callable[[], Problem | Equation]
    build_small: Callable[
        [], Problem | Equation
    ]  # the same kernels, to compile before the clock starts
    end: float
    errors: tuple[float, ...]
    reference_steps: int
    # For each error, the orders that come near the best, with a first guess of their steps. Order 1
    # stands for PAVF.
    steps: tuple[dict[int, int], ...]
    reference_order: int = 8
    is_brief: bool = False  # whether a run takes only hundredths of a second


def on_a_disc(problem: Callable[[Any], Any], spacing: float) -> Callable[[], Problem | Equation]:
    return lambda: problem(disc(6, spacing))


def of_a_kind(
    title: str, build: Callable[[Any], Any], spacing: float, end: float, *steps: int
) -> Case:
    """With one error, 1e-3, and these steps at order 2, 4 and so on."""
    guesses = {2 * (i + 1): count for i, count in enumerate(steps)}
    builds = on_a_disc(build, spacing), on_a_disc(build, 2)
    return Case(title, *builds, end, (1e-3,), 2 * steps[1], (guesses,), reference_order=6)


CASES = {
    "A": Case(
        "Gross-Pitaevskii",
        on_a_disc(gross_pitaevskii, 0.188),
        on_a_disc(gross_pitaevskii, 2),
        2.0,
        (1e-3, 1e-5),
        100,
        ({1: 292, 2: 288, 4: 32, 6: 15}, {4: 107, 6: 37}),
    ),
    "B": Case(
        "Zakharov-Kuznetsov",
        lambda: zakharov_kuznetsov(64),
        lambda: zakharov_kuznetsov(4),
        6.0,
        (1e-3, 1e-5),
        80,
        ({1: 60, 2: 60, 4: 9}, {4: 46, 6: 21}),
    ),
    "C": Case(
        "KdV",
        lambda: kdv_soliton(200),
        lambda: kdv_soliton(8),
        20.0,
        (1e-4, 1e-7),
        1000,
        ({1: 750, 2: 1360, 4: 66, 6: 30}, {4: 420, 6: 180, 8: 120}),
        is_brief=True,
    ),
    "D": Case(
        "φ⁴ wave",
        on_a_disc(quartic_wave, 0.188),
        on_a_disc(quartic_wave, 2),
        10.0,
        (1e-3, 1e-5),
        80,
        ({1: 800, 2: 800, 4: 63, 6: 24}, {4: 210, 6: 56}),
    ),
    "E": of_a_kind("sound", kinds.sound, 0.265, 4, 200, 16, 6),
    "F": of_a_kind("Maxwell", kinds.maxwell, 0.265, 4, 200, 16, 6),
    "G": of_a_kind("shallow water", kinds.shallow_water, 0.265, 4, 24, 5),
    "H": of_a_kind("Euler", kinds.euler, 0.188, 5, 53, 13),
    "I": of_a_kind("elasticity", kinds.elasticity, 0.265, 1.5, 63, 8),
    "J": of_a_kind("Cahn-Hilliard", kinds.cahn_hilliard, 0.133, 2, 40, 5),
    "K": Case(
        "Gross-Pitaevskii in 3D",
        lambda: gross_pitaevskii(box(18, 18, 18)),
        lambda: gross_pitaevskii(box(2, 2, 2)),
        0.15,
        (1e-3,),
        10,
        ({1: 20, 2: 20, 4: 5},),
        reference_order=6,
    ),
    "L": Case(
        "cylinder",
        lambda: kinds.cylinder(3),
        lambda: kinds.cylinder(0.002),
        0.3,
        (1e-3,),
        30,
        ({2: 127, 4: 20},),
        reference_order=6,
    ),
}
