# # The numerical study of the paper
#
# For the square with both initial states and for the cube: singular values, errors against rank,
# the time by stage, and the first six modes. The full size takes about 45 minutes on one core, most
# of it in the full time loops; `--quick` takes seconds.

# +
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import paper_problems
from dolfinx import fem

import ltmor_dolfinx as ltmor

quick, comm = "--quick" in sys.argv, MPI.COMM_WORLD
ranks = range(1, 7 if quick else 15)
warnings.simplefilter("ignore", ltmor.AccuracyWarning)  # Small ranks miss the tolerance by design.
Path("results").mkdir(exist_ok=True)
# -

# The POD of the full solution itself is the best possible basis. The steps are first written in an
# orthonormal basis, because a correlation matrix would lose the errors below 1e-8.


def best_possible_errors(full, V, forms):
    owned = V.dofmap.index_map.size_local
    basis, coordinates, largest = np.zeros((0, len(full.array(0)))), [], 0.0
    for i in range(len(full.times)):
        rest, total = full.array(i), 0
        for _ in range(2):
            overlap = comm.allreduce(basis[:, :owned] @ rest[:owned])
            rest, total = rest - overlap @ basis, total + overlap
            length = np.sqrt(comm.allreduce(rest[:owned] @ rest[:owned]))
            largest = max(largest, length, np.linalg.norm(total))
            if length <= 1e-12 * largest:
                break
        else:
            basis, total = np.vstack([basis, rest / length]), np.append(total, length)
        coordinates.append(total)
    snapshots = np.array([np.pad(c, (0, len(basis) - len(c))) for c in coordinates])
    errors = []
    for form in forms:
        local = fem.assemble_matrix(fem.form(form, dtype=np.float64)).to_scipy(ghosted=True)
        gram = comm.allreduce(basis @ (local[:, : basis.shape[1]] @ basis.T))
        squares = np.linalg.svd(snapshots @ np.linalg.cholesky(gram), compute_uv=False) ** 2
        errors.append([np.sqrt(squares[rank:].sum() / squares.sum()) for rank in ranks])
    return errors


# Each study runs the full backward-Euler loop once, then the paper's rule for each `M`.


def study(name, paper, counts):
    times = np.linspace(0, 10, (200 if quick else paper.steps) + 1)
    start = time.perf_counter()
    full = ltmor.solve_full(paper.problem, times)
    loop_seconds = time.perf_counter() - start
    figure, ((values, stages), errors) = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
    norms, seconds, lines = [paper.l2, paper.h1], [], [f"{name}: H1 error at rank 2, 4, 6, ..."]

    def draw(label, curves, **style):
        for ax, curve in zip(errors, curves, strict=True):
            ax.semilogy(ranks, curve, label=label, **style)
        lines.append(f"  {label:16}" + " ".join(f"{error:.1e}" for error in curves[1][1::2]))

    for count in counts:
        rule = ltmor.MobiusRule(alpha=1.0, beta=2.0, points=count)
        model = ltmor.reduce(paper.problem, 10.0, rank=ranks[-1], sampling=rule, product=paper.h1)
        start = time.perf_counter()
        model.solve(times, scheme="backward-euler").array(-1)
        seconds.append(model.report.seconds | {"time loop": time.perf_counter() - start})
        reduced = [
            model.truncate(min(r, model.rank)).solve(times, scheme="backward-euler") for r in ranks
        ]
        draw(
            f"M = {count}",
            [[ltmor.relative_error(full, s, product=x) for s in reduced] for x in norms],
            marker="o",
        )
        leading = model.singular_values[:20] / model.singular_values[0]
        values.semilogy(range(1, len(leading) + 1), leading, "o-", label=f"M = {count}")
    draw(
        "time-domain POD", best_possible_errors(full, paper.V, norms), color="black", linestyle="--"
    )

    below = np.zeros(len(counts))
    for stage in seconds[0]:
        heights = [entry[stage] for entry in seconds]
        stages.bar([f"M = {count}" for count in counts], heights, bottom=below, label=stage)
        below += heights
    stages.set(ylabel="seconds", title=f"time by stage; the full loop took {loop_seconds:.1f} s")
    values.set(xlabel="mode", title="singular values over the first", xticks=range(1, 21, 2))
    for ax, norm in zip(errors, ["L2", "H1"], strict=True):
        ax.set(xlabel="rank", title=f"relative error in {norm}")
    for ax in figure.axes:
        ax.legend()
    figure.suptitle(name)
    modes = ltmor.plot.modes(model)
    if comm.rank == 0:
        print("\n".join(lines), flush=True)
        figure.savefig(f"results/study_{name}.png")
        modes.savefig(f"results/study_{name}_modes.png")


cells, counts = (12, [20, 50]) if quick else (100, [50, 150, 250, 350, 450])
study("square_zero_start", paper_problems.square(cells), counts)
study(
    "square_sine_start", paper_problems.square(cells, paper_problems.second_initial_state), counts
)
study("cube", paper_problems.cube(8 if quick else 37), counts[:3])
