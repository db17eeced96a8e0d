"""One measurement of a model in a loop, or under a schedule. It is called as `measure.py` is."""

import json
import resource
import sys
import time
import timeit
import warnings

import numpy as np

import ltmor_dolfinx as ltmor

RANK, ALLOWANCE = 50, 20e-6


def save(path, kind, certify=True):
    """A plate with a heater, a fan and an ambient temperature; or a membrane with a force."""
    import problems
    import ufl
    from dolfinx import default_scalar_type, fem
    from ufl import ds, dx, grad, inner

    V, u, v, x = problems.unit_square(60)
    h = fem.Constant(V.mesh, default_scalar_type(2))
    spot = inner(ufl.exp(-30 * ((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2)), v) * dx(degree=2)
    m, a = inner(u, v) * dx, inner(grad(u), grad(v)) * dx + inner(h * u, v) * ds
    outputs = {"sensor": ltmor.Probe((0.6, 0.4)), "mean": inner(1.0, v) * dx}
    loads = [ltmor.Load(spot, lambda t: np.sin(20 * t) ** 2, name="power")]
    if kind == "wave":
        problem = ltmor.WaveProblem(m, a, damping=1e-3 * a, loads=loads, outputs=outputs)
    else:
        fan = ltmor.Parameter(2, 20, constant=h, signal=2.0)
        loads.append(ltmor.Load(inner(h, v) * ds, 0.0, name="ambient"))
        problem = ltmor.ParabolicProblem(m, a, loads=loads, outputs=outputs, parameters={"h": fan})
    t_end = 1.0 if kind == "heat" else 5.0
    model = ltmor.reduce(problem, t_end, rank=RANK, any_input=True, certify=certify)
    assert model.rank == RANK
    model.save(path)


def steps(path, kind, rounds=9, count=20_000):
    """Against five products of a matrix of that size with a vector, in alternating rounds."""
    model, (matrix, vector) = (
        ltmor.load(path),
        np.split(np.random.default_rng(0).random((RANK + 1, RANK)), [RANK]),
    )
    vector, parameters = vector[0], {"h": 5.0} if kind == "heat" else None

    def per_step(inputs):
        simulation, start = model.start(), time.perf_counter()
        for i in range(count):
            simulation.step(1 / count, inputs=inputs(i), parameters=parameters)
        return {"seconds": (time.perf_counter() - start) / count}

    def budget():
        product = timeit.timeit(lambda: matrix @ vector, number=count) / count
        return {"seconds": 5 * product + ALLOWANCE}

    cases = {
        "a new input at each step": lambda i: {"power": 0.5 * i},
        "its own signal": lambda i: None,
    }
    return {
        f"{kind.capitalize()}, {label}": [
            {"step": per_step(inputs), "budget": budget()} for _ in range(rounds)
        ]
        for label, inputs in cases.items()
    }


def million(path, kind):
    """A proportional controller; for heat also a fan that switches a thousand times."""

    def gibibytes():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20

    warnings.simplefilter("ignore", ltmor.AccuracyWarning)  # A fixed rank has no tolerance to keep.
    simulation, reading, start = ltmor.load(path).start(), 0.0, time.perf_counter()
    for i in range(10**6):
        fan = {"h": 20.0 if i // 1000 % 2 else 2.0} if kind == "heat" else None
        reading = simulation.step(1e-6, inputs={"power": 1 - 20 * reading}, parameters=fan)[
            "sensor"
        ]
    middle, result = time.perf_counter(), {"after steps": gibibytes()}
    result |= {"steps": middle - start, "bound": simulation.solution().error_bound}
    return result | {"solution": time.perf_counter() - middle, "memory": gibibytes()}


def coolant(tol, output_tol=None, rounds=7):
    """The monoblock under a film coefficient that switches, and the loop, in alternating rounds."""
    import measure
    import problems
    import steppers
    from plain import Plain

    warnings.simplefilter("error", ltmor.AccuracyWarning)
    options = {"tol": tol, "output_tol": output_tol}
    benchmark = problems.monoblock(schedule := problems.coolant())
    values, counts = np.unique(schedule(benchmark.times[1:]), return_counts=True)
    plains = [Plain(benchmark, {"h": value}) for value in values]
    tuned = [steppers.tuned_loop(plain, steppers.DirectSteps(), tol, 300) for plain in plains]

    def loop():
        """Each value has its own best solver, which is set up once."""
        runs = [
            steppers.sampled_loop(p, t["options"], None, 300)[0]
            for p, t in zip(plains, tuned, strict=True)
        ]
        skipped = [(benchmark.steps - n) * run["step"] for n, run in zip(counts, runs, strict=True)]
        return {
            "seconds": sum(run["seconds"] for run in runs) - sum(skipped),
            "methods": [t["method"] for t in tuned],
        }

    def first():
        seconds, (model, solution) = measure.timed(lambda: measure.answer(benchmark, **options))
        return {"seconds": seconds, "bound": solution.error_bound, "rank": model.rank}

    offline, model = measure.timed(
        lambda: ltmor.reduce(benchmark.problem, benchmark.t_end, any_input=True, **options)
    )

    def further():
        other = {"h": problems.coolant(2.2)}
        seconds, solution = measure.timed(lambda: model.solve(benchmark.times, parameters=other), 5)
        return {
            "seconds": seconds,
            "bound": solution.error_bound,
            "offline": offline,
            "rank": model.rank,
        }

    return [{"first": first(), "loop": loop(), "further": further()} for _ in range(rounds)]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
