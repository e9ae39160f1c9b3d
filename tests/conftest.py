import sys
from unittest.mock import patch

import matplotlib
from hypothesis import HealthCheck, settings

# PETSc would take pytest's options for its own, and complain that they were not used.
with patch.object(sys, "argv", sys.argv[:1]):
    import firedrake  # noqa: F401
    import irksome  # noqa: F401  After Firedrake, but before any form is compiled.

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
