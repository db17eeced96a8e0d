"""Quick pictures with Matplotlib. Each function draws into `ax`, or a new figure, and returns it.

Under MPI, call `field` and `modes` on all ranks (they gather the mesh) and save on one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

try:
    import matplotlib.pyplot as plt
except ImportError as error:
    raise ImportError("Plots need Matplotlib. Install it with pip install matplotlib.") from error

from ..api.model import ReducedModel
from ..common.checks import known_names, positive_integer
from ..simulate.response import Response
from ..simulate.solution import Solution, require_basis
from ._canvas import Canvas

__all__ = ["field", "laplace_points", "modes", "outputs", "response", "singular_values"]

_UNDERSHOOT = 0.02  # Of a step response. Finite elements dip below zero ahead of a front.


def _axes(ax: Any, projection: str | None = None) -> Any:
    return plt.figure(layout="constrained").add_subplot(projection=projection) if ax is None else ax


def outputs(solution: Solution, names: Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """Draw all outputs, or those in `names`, against time, in bands of their errors."""
    wanted = [names] if isinstance(names, str) else solution.outputs if names is None else names
    if not known_names(dict.fromkeys(wanted), solution.outputs, "output"):
        raise ValueError("There are no outputs to draw. Give the problem outputs={name: ...}.")
    ax, lines, times = _axes(ax), [], solution.times
    word = "bound" if solution.certified else "estimate"
    for name in wanted:
        values, bounds = (
            np.reshape(by_name[name], (len(times), -1)).T
            for by_name in (solution.outputs, solution.output_bounds)
        )
        for i, (value, bound) in enumerate(zip(values, bounds, strict=True)):
            label = (name if len(values) == 1 else f"{name}[{i}]").replace("$", r"\$")
            largest = bound.max()
            note = f"± {largest:.1e}{' (estimate)' * (not solution.certified)}"
            note = note if np.isfinite(largest) else f"(no {word})"
            lines += ax.plot(times, value, label=f"{label} {note}")
            if np.isfinite(largest):
                colour = lines[-1].get_color()
                ax.fill_between(times, value - bound, value + bound, color=colour, alpha=0.3, lw=0)
    ax.set(xlabel="time")
    _legend(ax, lines)
    return ax


def _legend(ax: Any, lines: list[Any]) -> None:
    # Matplotlib before 3.10 would leave out a name that starts with an underscore.
    for text, line in zip(ax.legend(lines, ["-"] * len(lines)).get_texts(), lines, strict=True):
        text.set_text(line.get_label())


def response(response: Response, *, ax: Any = None) -> Any:
    """Draw a step response as Zth curves, or a frequency response as a Bode plot, with its errors.

    Step responses that go below zero get a linear axis. A Bode plot takes and returns a pair of
    axes: for the magnitude, and for the phase.
    """
    if not isinstance(response, Response):
        raise TypeError(
            "plot.response takes what step_response or frequency_response returns, not "
            f"{type(response).__name__}. For a Solution, use plot.outputs."
        )
    (label, axis), curves, is_bode = (
        response._axis,
        list(response._curves()),
        response.times is None,
    )
    if is_bode:
        ax = plt.figure(layout="constrained").subplots(2, sharex=True) if ax is None else ax
        if np.shape(ax) != (2,):
            raise ValueError("A Bode plot needs two axes, as from plt.subplots(2, sharex=True).")
    top = ax[0] if is_bode else _axes(ax)
    is_log = is_bode or all(y.min() >= -_UNDERSHOOT * y.max() - e.max() for _, y, e in curves)
    shown, lines = np.argsort(axis)[np.sort(axis) > 0 if is_log else slice(None)], []
    for name, values, bounds in curves:
        sizes, margins = (np.abs(values) if is_bode else values)[shown], bounds[shown]
        lines += top.plot(axis[shown], sizes, label=name.replace("$", r"\$"))
        colour = lines[-1].get_color()
        top.fill_between(
            axis[shown], sizes - margins, sizes + margins, color=colour, alpha=0.3, lw=0
        )
        if is_bode:  # Within its error, a response has no phase.
            known = shown[sizes > margins]
            ax[1].semilogx(
                axis[known], np.degrees(np.unwrap(np.angle(values[known]))), color=colour
            )
    peaks = np.abs([values[shown] for _, values, _ in curves]).max(axis=0, initial=0)
    if (
        is_log and peaks.any()
    ):  # A mutual response starts from nothing, which must not set the scale.
        top.set(xscale="log", yscale="log", ylim=(peaks[peaks > 0].min() / 30, 2 * peaks.max()))
    elif axis[0] > 0 and axis[-1] > 1e3 * axis[0]:
        top.set(xscale="log")
    top.set(ylabel="magnitude" if is_bode else "step response")
    _legend(top, lines)
    if not is_bode:
        top.set(xlabel=label)
        return top
    ax[1].set(xlabel="frequency (Hz)", ylabel="phase (degrees)")
    return ax


def singular_values(model: ReducedModel, *, ax: Any = None) -> Any:
    """The singular values over the first, with the kept ones filled."""
    ax, values = _axes(ax), model.singular_values
    values = values[values > 0] / values.max(initial=0)
    index = np.arange(1, len(values) + 1)
    (line,) = ax.semilogy(index, values, "o-", markerfacecolor="white")
    ax.semilogy(index[: model.rank], values[: model.rank], "o", color=line.get_color())
    ax.set(xlabel="mode", ylabel="singular value over the first")
    ax.xaxis.get_major_locator().set_params(integer=True)
    return ax


def laplace_points(model: ReducedModel, *, ax: Any = None) -> Any:
    """The points of the complex plane at which the problem was solved."""
    ax, points = _axes(ax), np.array(model.report.laplace_points, complex)
    ax.set(xlabel="Re s", ylabel="Im s", xscale="log")
    ax.set_yscale("symlog", linthresh=points.real.min(initial=1))
    ax.plot(points.real, points.imag, "o")
    return ax


def field(solution: Solution, i: int = -1, *, component: int = 0, ax: Any = None) -> Any:
    """Draw one component of the field at `times[i]`. A solid is cut open, and needs 3D axes."""
    numbers, points, values = solution._basis.space.at_corners(solution.array(i)[None], component)
    canvas = Canvas(numbers, points)
    ax = _axes(ax, canvas.projection)
    canvas.draw(ax, values[..., 0], cmap="inferno")
    ax.set_title(f"t = {solution.times[i]:g}")
    return ax


def modes(model: ReducedModel, count: int = 6, *, component: int = 0) -> Any:
    """A new figure with the first `count` vectors of the basis, or all if there are fewer."""
    basis, count = (
        require_basis(model._fields(model.rank)),
        min(positive_integer(count, "count"), model.rank),
    )
    if not count:
        raise ValueError("The model has no modes, because its problem is at rest.")
    numbers, points, values = basis.space.at_corners(basis.fields[-model.rank :][:count], component)
    canvas, columns = Canvas(numbers, points), min(count, 3)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(4 * columns, 3.2 * rows), layout="constrained")
    for i in range(count):
        ax, peak = (
            figure.add_subplot(rows, columns, i + 1, projection=canvas.projection),
            np.abs(values[..., i]).max(),
        )
        canvas.draw(ax, values[..., i], cmap="RdBu_r", clim=(-peak, peak))
        ax.set_title(f"mode {i + 1}")
    return figure
