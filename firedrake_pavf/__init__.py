"""Energy-conserving time stepping for Hamiltonian PDEs in Firedrake."""

from .backend import versions as _versions

_versions.require_firedrake()

import firedrake as _firedrake  # noqa: E402, F401  Its own errors are not ours to explain.

with _versions.needed_for("everything"):
    from . import presets
    from .display.derivation import show_scheme
    from .errors import PAVFWarning
    from .history import History
    from .meshes import read_mesh
    from .plotting import plot_field
    from .running.event import Event
    from .schemes import AVF, PAVF, ExplicitPAVF, Furihata, Kahan, Leapfrog, Midpoint
    from .stability import least_stable_theta, stability_roots
    from .stepper import SolverStats, TimeStepper
    from .storage.file_format import load_mesh
    from .symbolic.derivatives import avf_derivative, pavf_derivative
    from .symbolic.furihata import furihata_derivative
    from .symbolic.polarisation import polarise
    from .system import HamiltonianSystem
    from .tuning import compare_solvers

__version__ = "0.1.0"

__all__ = [
    "AVF",
    "PAVF",
    "Event",
    "ExplicitPAVF",
    "Furihata",
    "HamiltonianSystem",
    "History",
    "Kahan",
    "Leapfrog",
    "Midpoint",
    "PAVFWarning",
    "SolverStats",
    "TimeStepper",
    "avf_derivative",
    "compare_solvers",
    "furihata_derivative",
    "least_stable_theta",
    "load_mesh",
    "pavf_derivative",
    "plot_field",
    "polarise",
    "presets",
    "read_mesh",
    "show_scheme",
    "stability_roots",
]
