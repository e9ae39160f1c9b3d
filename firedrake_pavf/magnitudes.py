"""The one scale on which relative sizes are judged, where the user has given no tolerance."""

WRONG = 1e-1  # no useful dt, mesh or tolerance explains it
VISIBLE = 1e-2  # it shows in a plot, and is more than interpolation on the mesh explains
SMALL = 1e-3  # it changes no decision, and responses to it are linear
INEXACT = 0.1  # the error that a solve may leave, as a share of the one that is allowed
