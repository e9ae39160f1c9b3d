"""Pictures of a field that are whole under MPI, where `firedrake.pyplot` draws one rank's part."""

from typing import TYPE_CHECKING

import numpy as np
from firedrake import Function, FunctionSpace
from ufl.classes import Expr
from ufl.domain import extract_unique_domain

from .backend.optional import require

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_SAMPLES = 4  # in each cell


def plot_field(field: Expr, axes: "Axes", label: str = "", **style: object) -> "Artist":
    """Draw a scalar field: a curve in 1D, colours in 2D, and a map on a sphere.

    Call it on all ranks. Each gets the whole picture, so save it on one.

    Parameters
    ----------
    field
        A scalar Function or UFL expression.
    axes
        The Matplotlib axes.
    label
        The label of the curve or of the colour bar.
    style
        Passed to Matplotlib's ``plot`` or ``tripcolor``.

    Returns
    -------
    The Matplotlib artist.
    """
    require("matplotlib", "plot", "Plotting a field")
    mesh = extract_unique_domain(field).unique()
    if field.ufl_shape or mesh.topological_dimension > 2:
        raise ValueError(
            "plot_field draws a scalar field in one or two dimensions. Pass one component, or "
            "write ParaView output with run(output=...)."
        )
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    function = Function(FunctionSpace(mesh, family, 2)).interpolate(field)
    # All ranks must exchange halos, but Firedrake's plotter fails on one that has no cells.
    sizes = [f.dat.data_ro_with_halos.size for f in (function, mesh.coordinates)]
    own = _pieces(function) if all(sizes) else None
    pieces = np.concatenate([each for each in mesh.comm.allgather(own) if each is not None])
    if mesh.topological_dimension == 1:
        points = np.unique(pieces.reshape(-1, 2), axis=0)
        axes.set_xlabel("x")
        return axes.plot(*points.T, label=label, **style)[0]

    if mesh.geometric_dimension == 2:
        axes.set(xlabel="x", ylabel="y", aspect="equal")
    else:
        pieces = _on_a_map(pieces)
        axes.set(xlabel="longitude (°)", ylabel="latitude (°)", aspect="equal")
        axes.set(xlim=(-180, 180), ylim=(-90, 90))
    x, y, colours = pieces.reshape(-1, 3).T
    triangles = np.arange(len(x)).reshape(-1, 3)
    artist = axes.tripcolor(x, y, colours, triangles=triangles, **{"shading": "gouraud", **style})
    # The frames of a movie are drawn on the same axes, and share one colour bar.
    bar = getattr(axes, "firedrake_pavf_colorbar", None)
    if bar is None or bar.ax not in axes.figure.axes:
        axes.firedrake_pavf_colorbar = axes.figure.colorbar(artist, ax=axes, label=label)
    else:
        artist.colorbar = bar
        bar.update_normal(artist)
        bar.set_label(label)
    return artist


def _pieces(function: Function) -> np.ndarray:
    """This rank's intervals or small triangles, with the coordinates and value of each point."""
    from firedrake.pyplot import FunctionPlotter

    mesh = function.function_space().mesh()
    plotter = FunctionPlotter(mesh, _SAMPLES)
    values = plotter(function)
    samples = np.column_stack([plotter(mesh.coordinates).reshape(len(values), -1), values])
    if mesh.topological_dimension == 1:
        return samples.reshape(-1, _SAMPLES, 2)
    flat = mesh.geometric_dimension == 2
    return samples[plotter.triangulation.triangles if flat else plotter.triangles]


def _on_a_map(corners: np.ndarray) -> np.ndarray:
    """Turn rows of (x, y, z, value) into (longitude, latitude, value)."""
    x, y, z, values = corners.transpose(2, 0, 1)
    longitude, latitude = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    # A triangle across the date line is drawn on both edges of the map.
    split = np.ptp(longitude, axis=1) > 180
    longitude[split] %= 360
    mapped = np.stack([longitude, latitude, values], axis=-1)
    return np.concatenate([mapped, mapped[split] - [360, 0, 0]])
