import gc

import firedrake
import irksome  # noqa: F401  After Firedrake, but before any form is compiled.
import matplotlib
from hypothesis import HealthCheck, settings

# PETSc takes pytest's options for its own, and would complain that they were not used.
firedrake.PETSc.Options()["options_left"] = False
# The form compiler makes so many objects that collecting them takes a sixth of its time.
gc.freeze()
gc.set_threshold(100_000)
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=12,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_sessionfinish():
    # pytest would end with several collections of some gigabytes of compiled forms.
    gc.freeze()
