import gc
from collections import Counter, defaultdict

import firedrake
import irksome  # noqa: F401  After Firedrake, but before any form is compiled.
import matplotlib
import petsctools
import pytest
from hypothesis import HealthCheck, settings
from pyop2.compilation import set_default_compiler

pytest.register_assert_rewrite("controlled")
# PETSc takes pytest's options for its own, and would complain that they were not used.
firedrake.PETSc.Options()["options_left"] = False
# The form compiler makes so many objects that collecting them takes a sixth of its time.
gc.freeze()
gc.set_threshold(2_000_000)
matplotlib.use("Agg")
# PyOP2 would ask the compiler for its version again for every kernel that it loads.
set_default_compiler(petsctools.get_petscvariables()["CC"])


def pytest_addoption(parser):
    parser.addoption("--sweep", action="store_true", help="also run the exhaustive tests")


def pytest_configure(config):
    settings.register_profile(
        "seeded",
        derandomize=True,
        database=None,
        deadline=None,
        max_examples=12 if config.getoption("--sweep") else 4,
        suppress_health_check=list(HealthCheck),
    )
    settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--sweep"):
        return
    grids = defaultdict(list)
    left_out = set(filter(is_for_the_sweep, items))
    for item in items:
        if (marker := item.get_closest_marker("grid")) and item not in left_out:
            most = marker.kwargs.get("most")
            grids[item.function, most, most or item.callspec.params.get("_nprocs")].append(item)
    for (_, most, _), points in grids.items():
        left_out |= set(points) - set(covering(points)[:most])
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


def is_for_the_sweep(item):
    def matches(parts):
        return any(part in item.name for part in parts)

    return any(
        matches(marker.kwargs.get("only", [""])) and not matches(marker.kwargs.get("but", []))
        for marker in item.iter_markers("sweep")
    )


def covering(points):
    """Few points of a grid, which have each value of each parameter about equally often."""
    values = {p: [(name, id(x)) for name, x in p.callspec.params.items()] for p in points}
    counts, chosen = Counter(), []
    while not all(counts[value] for point in points for value in values[point]):
        best = min(points, key=lambda point: sorted(counts[value] for value in values[point]))
        chosen.append(best)
        counts.update(values[best])
    return chosen


def pytest_runtest_logfinish():
    # What outlives a test is in a cache. Later collections need not go through those gigabytes.
    gc.collect()
    gc.freeze()
