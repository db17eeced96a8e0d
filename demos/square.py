# # The paper's square
#
# A heat equation with 39,601 unknowns and an oscillating source, wanted at 25,001 times.
# Like every demo, this takes `--quick` for a small size and writes to `results/`.

# +
import sys
import time
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import paper_problems

import ltmor_dolfinx as ltmor
from ltmor_dolfinx import reduce

paper = paper_problems.square(cells=16 if "--quick" in sys.argv else 100)
# -

# The end time and a tolerance are all that `reduce` needs.

start = time.perf_counter()
model = reduce(paper.problem, t_end=10.0, tol=1e-6)
middle = time.perf_counter()
solution = model.solve(np.linspace(0, 10, paper.steps + 1))
solution.array(-1)
end = time.perf_counter()

# +
figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
ltmor.plot.field(solution, ax=axes[0])
ltmor.plot.singular_values(model, ax=axes[1]).set_title(f"rank {model.rank}")
if MPI.COMM_WORLD.rank == 0:
    print(model)
    print(f"rank {model.rank}, error bound {solution.error_bound:.1e}")
    print(
        f"reduce took {middle - start:.2f} s; {paper.steps + 1:,} times took {end - middle:.3f} s"
    )
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/square.png")
    print("wrote results/square.png")
