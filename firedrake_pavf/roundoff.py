"""The rule for round-off: a value counts as zero if |value| ≤ level · Σ|terms|.

The terms are those that were summed to give the value, so the rule does not depend on units. The
level depends only on how the value was computed. Each lies well above what that way loses.
"""

import sys

EPSILON = sys.float_info.epsilon

ARITHMETIC = 16 * EPSILON  # a few sums and products
POLISHED = 1e-14  # a residual that further refinement cannot lower
ASSEMBLY = 1e-13  # a sum over the mesh, or a residual that was solved to the end
STALLED = 1e-12  # what an iteration may leave, once it has ceased to gain
SOLVE = 1e-11  # the result of a solve, in which a condition number multiplies that
ACCUMULATED = 1e-9  # the sum of many steps, or several solves in a row
SINGLE = 1e-6  # a number that has been through single precision, or was printed with six digits

PROGRESS = 0.9  # a refinement that leaves more than this share of an error has met round-off
CANCELLED = 1e-2  # a result below this share of its terms has lost digits that are worth regaining
TINY = 1e-280  # the least size that counts, since products of smaller ones underflow
