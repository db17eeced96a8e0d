"""One measurement in a process of its own: `python measure.py TASK '{"argument": ...}'`."""

import json
import resource
import sys
import tempfile
import time
import warnings

from mpi4py import MPI

import numpy as np
import problems
import ufl
from dolfinx import fem, mesh
from plain import Plain, Reference

import ltmor_dolfinx as ltmor
from ltmor_dolfinx import reduce
from ltmor_dolfinx.full.system.solvers import prefers_direct, solver_pool

WORLD = MPI.COMM_WORLD


def timed(action, repeats=1):
    """The median seconds of an action, and the result of that run."""
    runs = []
    for _ in range(repeats):
        WORLD.Barrier()
        start = time.perf_counter()
        result = action()
        runs.append((WORLD.allreduce(time.perf_counter() - start, MPI.MAX), result))
    return sorted(runs, key=lambda run: run[0])[repeats // 2]


def gibibytes():
    """The peak memory so far, summed over the ranks."""
    return WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20


def all_coefficients(model, times):
    solution = model.solve(times)
    solution.array(-1)  # Makes it compute the coefficients of every time.
    return solution


def answer(benchmark, **options):
    model = reduce(benchmark.problem, benchmark.t_end, **options)
    return model, all_coefficients(model, benchmark.times)


def ours(name, tol, arguments=(), repeats=3, points=None, groups=None, output_tol=None, error=None):
    """`reduce`, and `solve` at every step time. The `error` is measured, unless it is given."""
    benchmark = getattr(problems, name)(*arguments)
    options = {"tol": tol, "groups": groups, "output_tol": output_tol}
    if points:  # The paper's alpha = 1 and beta = 2 go with its end time of 10.
        scale = 10 / benchmark.t_end
        options |= {"sampling": ltmor.MobiusRule(scale, 2 * scale, points), "rank": 14}
    offline, model = timed(lambda: reduce(benchmark.problem, benchmark.t_end, **options), repeats)
    online, solution = timed(lambda: all_coefficients(model, benchmark.times))
    result = {
        "offline": offline,
        "online": online,
        "seconds": offline + online,
        "memory": gibibytes(),
    }
    result |= {
        "rank": model.rank,
        "bound": solution.error_bound,
        "unknowns": model._contents.unknowns,
    }
    result |= {
        key: getattr(model.report, key) for key in ("factorisations", "solves", "solver", "groups")
    }
    return result | {
        "stages": model.report.seconds,
        "error": error or Reference(benchmark, tol).error(solution),
    }


def floor_of(name):
    """One factorisation (or preconditioner) and one solve, by the library's own solver."""
    benchmark = getattr(problems, name)()
    system = benchmark.problem._system
    matrix = system.free.shifted(system.reference, 1 / benchmark.t_end)
    direct = prefers_direct(system, 1, real_points=True)
    load = matrix.layout.random(1)
    with solver_pool(system, direct) as pool:

        def used_solver():  # Its first solve settles which preconditioner it keeps.
            solver = pool.solver(matrix, True)
            solver.solve(load, 1e-3)
            return solver

        first, solver = timed(used_solver, 3)
        further = timed(lambda: solver.solve(load, 1e-3), 5)[0]
        return {"set_up": first - further, "solve": further}


def further_inputs(name, tol):
    """The outputs for other signals, from a model built for any input."""
    benchmark = getattr(problems, name)()
    offline, model = timed(
        lambda: reduce(benchmark.problem, benchmark.t_end, tol=tol, any_input=True)
    )
    seconds, solution = timed(
        lambda: model.solve(benchmark.times, inputs=benchmark.other_inputs), 9
    )
    return {
        "offline": offline,
        "seconds": seconds,
        "bound": solution.error_bound,
        "rank": model.rank,
    }


def outputs(name, tol, rounds):
    """With the outputs kept to `tol`, and with the field alone, in alternating rounds."""
    benchmark = getattr(problems, name)()
    exact = Reference(benchmark, 0.1 * tol).model.solve(benchmark.times).outputs

    def run(output_tol):
        seconds, (model, solution) = timed(
            lambda: answer(benchmark, tol=tol, output_tol=output_tol)
        )
        errors, bounds = (
            max(float(np.max(value(key)) / np.ptp(exact[key])) for key in exact)
            for value in (
                lambda key: np.abs(solution.outputs[key] - exact[key]),
                solution.output_bounds.get,
            )
        )
        sizes = {"rank": model.rank, "space": model.report.trial_dimension}
        return {"seconds": seconds, "error": errors, "bound": bounds} | sizes

    return [{"outputs": run(None), "field": run(np.inf)} for _ in range(rounds)]


def loop(name, options):
    import steppers

    return steppers.sampled_loop(Plain(getattr(problems, name)()), options)[0]


def peers(name, tol, which, arguments=()):
    import steppers

    benchmark = getattr(problems, name)(*arguments)
    plain, reference, result = Plain(benchmark), Reference(benchmark, tol), {}
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", ltmor.AccuracyWarning
        )  # Short runs miss the reference's tol.
        result["loop"] = steppers.tuned_loop(plain, reference, tol)
        stepped = reference.model.solve(benchmark.times, scheme="backward-euler")
        result["loop"]["error"] = reference.error(stepped)
        if "high order" in which:
            result["high order"] = steppers.best_high_order(plain, reference, tol)
        if "petsc" in which:
            import petsc_peers

            result["ts"] = petsc_peers.best_adaptive(plain, reference, tol)
            result["mfn"] = petsc_peers.best_exponential(plain, reference, tol)
        if "pymor" in which:
            import pymor_peers

            result["pymor"] = pymor_peers.krylov(plain, benchmark, reference, tol)
    return result


def against_loop(name, tol, arguments=(), rounds=3, sample=600):
    """Ours and the loop in alternating rounds. A model that gives up shows in its bound."""
    import steppers

    benchmark = getattr(problems, name)(*arguments)
    plain, results = Plain(benchmark), []
    warnings.simplefilter("ignore", ltmor.AccuracyWarning)
    reference = steppers.DirectSteps() if plain.dimension == 3 else None
    tuned = steppers.tuned_loop(plain, reference, tol, sample)
    for _ in range(rounds):
        seconds, (model, solution) = timed(lambda: answer(benchmark, tol=tol))
        ours = {"seconds": seconds, "bound": solution.error_bound, "stages": model.report.seconds}
        ours |= {"rank": model.rank, "space": model.report.trial_dimension}
        loop = tuned | steppers.sampled_loop(plain, tuned["options"], None, sample)[0]
        results.append({"ours": ours, "loop": loop, "unknowns": len(plain.constant)})
    return results


def wide_ranges(tol):
    """Three films over nine decades: `reduce`, and the worst bounds at 30 other values."""
    benchmark = problems.package()
    seconds, model = timed(lambda: reduce(benchmark.problem, benchmark.t_end, tol=tol))
    solutions = [
        model.solve(
            benchmark.times, parameters=dict(zip(("top", "bottom", "side"), h, strict=True))
        )
        for h in 10 ** np.random.default_rng(1).uniform(0, 9, (30, 3))
    ]
    return {
        "seconds": seconds,
        "rank": model.rank,
        "space": model.report.trial_dimension,
        "bound": max(s.error_bound for s in solutions),
        "output": max(
            s.output_bounds["junction"].max() / np.ptp(s.outputs["junction"]) for s in solutions
        ),
    }


def long_tables(own_grids):
    """`solve` under ten tables of 100,000 rows, from a model for any input."""
    benchmark = problems.heaters(10)
    model = reduce(benchmark.problem, benchmark.t_end, tol=1e-3, any_input=True)
    tables = problems.power_tables(10, 100_000, own_grids)
    seconds, _ = timed(lambda: model.solve(benchmark.times, inputs=tables))
    return {"seconds": seconds, "memory": gibibytes()}


def parameters(tol, with_pymor):
    import pymor_peers
    import steppers

    benchmark, random = problems.thermal_block(), np.random.default_rng(2)
    offline, model = timed(lambda: reduce(benchmark.problem, benchmark.t_end, tol=tol))
    result = {
        "offline": offline,
        "memory": gibibytes(),
        "rank": model.rank,
        "bound": model.report.error_bound,
    }

    def new_parameter(**options):
        values = {f"k{i}": 10 ** random.uniform(-1, 0) for i in range(4)}
        return model.solve(benchmark.times, parameters=values, **options)

    def fields(values):
        solution = model.solve(benchmark.times, parameters=values, scheme="backward-euler")
        return solution._basis.fields[:, plain.free], solution._coefficients

    plain = Plain(benchmark)
    result |= {
        "online": timed(new_parameter, 51)[0],
        "no bounds": timed(lambda: new_parameter(bounds=False), 201)[0],
        "slopes": timed(lambda: new_parameter(bounds=False, sensitivities=model.parameters), 51)[0],
        "loop": steppers.tuned_loop(plain, None, tol, 1000),
    }
    worst_error = pymor_peers.error_on_fresh_parameters(plain, benchmark)
    result["error"] = worst_error(fields)
    if with_pymor:
        result["pymor"] = pymor_peers.pod_greedy(plain, benchmark, worst_error, result["error"])
    return result


def million_times():
    """Outputs and coefficients at a million times from a model of rank 30."""
    benchmark = problems.monoblock()
    model = reduce(benchmark.problem, benchmark.t_end, rank=30)
    seconds, _ = timed(lambda: all_coefficients(model, np.linspace(0, benchmark.t_end, 10**6)))
    return {"seconds": seconds, "memory": gibibytes(), "rank": model.rank}


def write_fields(count, suffix):
    """A series of the square's fields for ParaView."""
    benchmark = problems.square()
    model = reduce(benchmark.problem, benchmark.t_end, tol=1e-5)
    solution = model.solve(np.linspace(0, benchmark.t_end, count))
    with tempfile.TemporaryDirectory() as folder:
        seconds, _ = timed(lambda: solution.write(f"{folder}/u{suffix}"))
    return {"seconds": seconds, "memory": gibibytes()}


def write_long_series(count):
    """Many times of a mesh of 81 nodes, where the XML is all of the work."""
    V = fem.functionspace(mesh.create_unit_square(WORLD, 8, 8), ("Lagrange", 1))
    mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    model = ltmor.reduce(ltmor.ParabolicProblem(mass, mass, u0=1.0), 1.0)
    solution = model.solve(np.linspace(0, 1, count))
    with tempfile.TemporaryDirectory() as folder:
        seconds, _ = timed(lambda: solution.write(f"{folder}/u.xdmf"))
    return {"seconds": seconds, "memory": gibibytes()}


def read_table(rows):
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        file.write("time,power\n")
        file.writelines(f"{np.datetime64(i, 's')},{i % 977 / 8}\n" for i in range(rows))
        file.flush()
        before = gibibytes()
        seconds, _ = timed(lambda: ltmor.Table.read_csv(file.name, "power"))
    return {"seconds": seconds, "memory": gibibytes() - before}


if __name__ == "__main__":
    bounds_here = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if WORLD.rank == 0:
        print(json.dumps(bounds_here))
