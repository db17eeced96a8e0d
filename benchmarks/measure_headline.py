"""One measurement of the headline: `python measure_headline.py TASK '{"name": ...}'`."""

import json
import sys
import warnings

import measure_waves
import numpy as np
import problems
import steppers
import wave_problems
from measure import answer, timed
from plain import Plain, Reference

import ltmor_dolfinx as ltmor

TOLERANCES = {"square": 1e-5, "cube": 1e-5, "weld": 1e-3}
WAYS = {"proved": True, "estimated": False}


def case(name):
    """The benchmark and its tolerance."""
    if name == "rail":
        return problems.rail(outputs=dict(zip("abcde", problems.rail_sensors(), strict=True))), 1e-4
    return getattr(wave_problems if name == "ricker" else problems, name)(), TOLERANCES.get(
        name, 1e-4
    )


def tune(name):
    """The arguments of the fastest fair loop, and our true errors."""
    benchmark, tol = case(name)
    answers = {way: answer(benchmark, tol=tol, certify=flag) for way, flag in WAYS.items()}
    result = {"unknowns": answers["proved"][0]._contents.unknowns, "tol": tol}
    if name == "ricker":
        plain = measure_waves.problem(name, ())[1]
        truth = measure_waves.Truth(plain, benchmark.problem, plain.free)
        runs = {way: model.solve(truth.times) for way, (model, _) in answers.items()}
        errors = {way: truth.error(*truth.of(run, plain.free)) for way, run in runs.items()}
        return result | {"errors": errors, "method": "Newmark", "options": None}
    plain, reference = Plain(benchmark), Reference(benchmark, tol)
    if name == "rail":
        return result | tuned_for_the_rail(benchmark, plain, reference, answers)
    result["errors"] = {way: reference.error(solution) for way, (_, solution) in answers.items()}
    with warnings.catch_warnings(action="ignore", category=ltmor.AccuracyWarning):
        return result | steppers.tuned_loop(plain, reference if plain.dimension == 3 else None, tol)


def tuned_for_the_rail(benchmark, plain, reference, answers):
    """Graded SDIRK4, with the error in the outputs that the proved model has."""
    rows = problems.rail_sensors()

    def changes_of(solution):
        return np.column_stack(list(solution.outputs.values())) - rows @ plain.initial

    exact = changes_of(reference.model.solve(benchmark.times))

    def error_of(changes):
        return float(np.max(np.abs(changes - exact) / np.ptp(exact, axis=0)))

    errors = {way: error_of(changes_of(solution)) for way, (_, solution) in answers.items()}
    best = steppers.tuned_for_outputs(plain, rows, benchmark.times, error_of, errors["proved"])
    steps = len(steppers.graded_lengths(plain, best[0], *best[1]))
    return {"errors": errors, "method": f"SDIRK4, graded, {steps} steps", "options": best}


def loop(name, benchmark, options):
    if name == "ricker":
        return measure_waves.newmark(name)
    plain = Plain(benchmark)
    if name != "rail":
        return steppers.sampled_loop(plain, options)[0]
    arguments = plain, problems.rail_sensors(), benchmark.times, *options
    return {"seconds": timed(lambda: steppers.sdirk4_outputs(*arguments), 3)[0]}


def one_round(name, options=None, with_loop=False):
    """Ours both ways, and between them the loop."""
    benchmark, tol = case(name)

    def ours(certify):
        repeats = 3 if name in ("square", "cube", "rail") else 1
        seconds, (model, solution) = timed(
            lambda: answer(benchmark, tol=tol, certify=certify), repeats
        )
        assert solution.certified == certify and solution.error_bound <= tol
        return {"seconds": seconds, "rank": model.rank, "space": model.report.trial_dimension}

    result = {"proved": ours(True)}
    result |= {"loop": loop(name, benchmark, options)} if with_loop else {}
    return result | {"estimated": ours(False)}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
