"""Run the benchmarks, each in its own process on one thread, and write the report."""

import argparse
import json
import math
import os
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import report

HERE = Path(__file__).parent
HEADLINE = {
    "Square": "square",
    "Cube": "cube",
    "Chip": "chip",
    "Rail": "rail",
    "Turning Gaussian": "turning",
    "60 heaters": "heaters",
    "Ricker, w = 2.5 pi": "ricker",
    "Weld": "weld",
}
PEER_PROBLEMS = ["square", "cube", "rail", "monoblock"]
DATA_PROBLEMS = ["monoblock", "floor", "chip"]
PUBLIC_DATA = {"rail", "windy_roof", *DATA_PROBLEMS}


class Runner:
    def __init__(self, pythons):
        self.pythons = pythons
        self.errors = {}
        self.has_data = "LTMOR_DATA" in os.environ

    def available(self, names):
        return [name for name in names if self.has_data or name not in PUBLIC_DATA]

    def script(self, arguments, build="real", ranks=1, **environment):
        python = Path(self.pythons[build])
        launcher = (
            python.with_name("mpiexec") if python.with_name("mpiexec").exists() else "mpiexec"
        )
        command = [*([launcher, "-n", str(ranks)] if ranks > 1 else []), python, *arguments]
        print(build, ranks, *arguments, flush=True)
        environment |= {
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
            "PYTHONPATH": str(HERE.parent),
        }
        done = subprocess.run(
            command, env=os.environ | environment, stdout=subprocess.PIPE, check=True, timeout=3000
        )
        return json.loads(done.stdout.splitlines()[-1])

    def __call__(self, task, build="real", ranks=1, **arguments):
        key = json.dumps([task, build, ranks, arguments])
        if key in self.errors:  # It is the same in every round, and slow to measure.
            arguments["error"] = self.errors[key]
        result = self.script([HERE / "measure.py", task, json.dumps(arguments)], build, ranks)
        if task == "ours":
            self.errors[key] = result["error"]
        return result


def headline(run):
    """In alternating rounds, because the speed of a shared machine drifts within minutes."""

    def measure(task, build="real", **arguments):
        return run.script([HERE / "measure_headline.py", task, json.dumps(arguments)], build)

    results = {}
    for label, name in HEADLINE.items():
        if not run.available([name]):
            continue
        tuned, rounds = measure("tune", name=name), []
        for _ in range(7 if name in ("square", "cube") else 3 if name == "chip" else 5):
            real = measure("one_round", name=name, options=tuned["options"], with_loop=True)
            others = measure("one_round", "complex", name=name)
            rounds.append(real | {f"complex {way}": each for way, each in others.items()})
        results[label] = tuned | {"rounds": rounds}
    return results


def peers(run):
    return {
        name: {
            **{
                build: run("ours", build, name=name, tol=1e-5, repeats=5, output_tol=math.inf)
                for build in run.pythons
            },
            **run("peers", name=name, tol=1e-5, which=["high order", "petsc", "pymor"]),
            "rule": run("ours", "complex", name=name, tol=1e-5, points=50, repeats=1),
            "floor": run("floor_of", name=name),
        }
        for name in run.available(PEER_PROBLEMS)
    }


def data(run):
    """In rounds, like the headline."""
    results = {}
    for name in run.available(DATA_PROBLEMS):
        loop = run("peers", name=name, tol=1e-4, which=[])["loop"]
        results[name] = [
            {
                "first": run("ours", name=name, tol=1e-4),
                "loop": loop | run("loop", name=name, options=loop["options"]),
                "further": run("further_inputs", name=name, tol=1e-4),
            }
            for _ in range(3)
        ]
    return results


def outputs(run):
    return {
        name: run("outputs", name=name, tol=1e-4, rounds=3) for name in run.available(DATA_PROBLEMS)
    }


def awkward(run):
    cases = {
        "Channel, Peclet number 1e4": {"name": "channel"},
        "Upwind DG": {"name": "upwind"},
        "3D transport": {"name": "transport", "sample": 100},
        "3D elasticity": {"name": "creep", "sample": 20},
        "5,000 oscillators": {"name": "oscillators"},
        "Moving spot, width 0.05": {"name": "laser", "tol": 1e-3, "arguments": [0.05]},
        "Moving spot, width 0.01": {"name": "laser", "tol": 1e-3, "arguments": [0.01]},
    }
    return {label: run("against_loop", **{"tol": 1e-4} | case) for label, case in cases.items()}


def waves(run):
    """In rounds, like the headline, after a search for each peer's least work."""

    def measure(task, **arguments):
        return run.script([HERE / "measure_waves.py", task, json.dumps(arguments)])

    cases = {f"Ricker, w = {w:g} pi": ("ricker", [w], 3) for w in (1.25, 2.5, 4, 6)}
    results = {}
    for label, (name, arguments, rounds) in (cases | {"Cantilever": ("cantilever", [], 3)}).items():
        case = {"name": name, "arguments": arguments}
        tuned = measure("tune", **case)
        results[label] = tuned | {
            "rounds": [
                {
                    "ours": measure("ours", **case),
                    "newmark": measure("newmark", **case),
                    "leapfrog": measure("leapfrog", steps=tuned["leapfrog"]["steps"], **case),
                    "modal": measure("modal", count=tuned["modal"]["count"], **case),
                }
                for _ in range(rounds)
            ]
        }
    return results


def loops(run):
    def measure(task, **arguments):
        return run.script([HERE / "measure_loops.py", task, json.dumps(arguments)])

    results = {"steps": {}, "million": {}, "coolant": {}}
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("heat", "wave"):
            case = {"path": f"{folder}/{kind}.npz", "kind": kind}
            measure("save", **case)
            results["steps"] |= measure("steps", **case)
            results["million"][kind] = measure("million", **case)
        measure("save", certify=False, **case)
        results["million"]["wave, `certify=False`"] = measure("million", **case)
    if run.has_data:
        results["coolant"] = {
            "1e-3": measure("coolant", tol=1e-3),
            "1e-4": measure("coolant", tol=1e-4),
            "1e-4, output_tol=inf": measure("coolant", tol=1e-4, output_tol=math.inf),
        }
    return results


def jobs(run):
    """In three rounds, but for the cases that take a minute."""
    quick, alone = {"certify": False}, {"certify": False, "outputs_alone": True}
    cases = {
        "Hot plate": ("hot_plate", {}, 1),
        "Hot plate, `certify=False`": ("hot_plate", quick, 3),
        "The same with `any_input`": ("hot_plate", quick | {"any_input": True}, 1),
        "Windy roof": ("windy_roof", {}, 1),
        "Windy roof, `certify=False`": ("windy_roof", quick, 1),
        "Released beam": ("released_beam", {}, 3),
        "Released beam, the tip alone": ("released_beam", alone, 3),
        "Steel strip": ("steel_strip", {}, 3),
        "Half space, the receiver alone": ("half_space", alone, 3),
    }
    return {
        label: [
            run.script([HERE / "measure_jobs.py", json.dumps({"name": name} | options)])
            for _ in range(rounds)
        ]
        for label, (name, options, rounds) in cases.items()
        if run.available([name])
    }


def nonlinear(run):
    cases = {"Radiation": "radiation", "And k(T), c(T)": "polynomials", "k from a table": "table"}
    return {
        label: run.script([HERE / "measure_nonlinear.py", laws])
        for label, laws in cases.items()
        if run.has_data
    }


def constraints(run):
    """In rounds, like the headline."""
    return {
        name: [run.script([HERE / "measure_constraints.py", name]) for _ in range(3)]
        for name in ("Stokes", "Biot", "Shaft")
    }


def responses(run):
    return run.script([HERE / "measure_responses.py"])


def ranges(run):
    return {str(tol): run("wide_ranges", tol=tol) for tol in (1e-2, 1e-4)}


def ranks(run):
    """In rounds, like the headline."""

    def side_by_side(build, **case):
        """The slower of two serial runs at once: what these two cores can give at best."""
        with ThreadPoolExecutor() as pool:
            both = [pool.submit(run, "ours", build, **case) for _ in range(2)]
            return max((r.result() for r in both), key=lambda r: r["seconds"])

    def one_round(build, **case):
        result = {"one": run("ours", build, **case), "two": run("ours", build, 2, **case)}
        return result | {"side by side": side_by_side(build, **case)}

    rule = {"name": "square", "tol": 1e-5, "points": 50, "repeats": 1}
    cube = {"name": "cube", "tol": 1e-5, "repeats": 7}
    large = cube | {"arguments": [79], "repeats": 1}
    return {
        "rule": [
            {"one group": run("ours", "complex", 2, **rule, groups=1)}
            | one_round("complex", **rule)
            for _ in range(3)
        ],
        **{
            f"{label}, {build} build": [one_round(build, **case) for _ in range(3)]
            for label, case in {"The cube": cube, "The cube of 79 cells": large}.items()
            for build in run.pythons
        },
    }


def scale(run):
    """The first two in three rounds, of which that with the median ratio is kept."""
    cube = {"name": "cube", "tol": 1e-5}
    rounds = [
        (run("ours", **cube, repeats=15), run("ours", **cube, arguments=[79], repeats=1))
        for _ in range(3)
    ]
    small, large = sorted(rounds, key=lambda pair: pair[1]["seconds"] / pair[0]["seconds"])[1]
    return {
        "cube": small,
        "cube, 79 cells": large,
        "cube, 101 cells, 2 ranks": run("ours", ranks=2, **cube, arguments=[101]),
        "a box, held at one face": run("ours", name="box", tol=1e-5),
        "the box with jumps of 1e4": run("ours", name="box", tol=1e-5, arguments=[1e4]),
        "the box, 100 times flatter": run("ours", name="box", tol=1e-5, arguments=[1, 0.01]),
    }


def parameters(run):
    return {str(tol): run("parameters", tol=tol, with_pymor=tol == 1e-3) for tol in (1e-2, 1e-3)}


def scripts(run):
    results = {}
    for name in ("square", "cube"):
        with tempfile.TemporaryDirectory() as cache:
            for label in (f"{name}, first run", f"{name}, forms cached"):
                results[label] = run.script([HERE / "whole_script.py", name], XDG_CACHE_HOME=cache)
    return results


def sizes(run):
    results = {
        f"Reading {rows:,} rows of timestamps": run("read_table", rows=rows)
        for rows in (10**5, 10**6)
    }
    if run.has_data:
        results["A million output times at rank 30"] = run("million_times")
    for grids, own_grids in [("one grid", False), ("their own grids", True)]:
        label = f"`solve` under ten tables of 100,000 rows, on {grids}"
        results[label] = run("long_tables", own_grids=own_grids)
    for suffix, most in [(".bp", 1000), (".xdmf", 4000)]:  # Each step of a .bp holds the mesh.
        for count in (40, most):
            label = f"Writing {count:,} fields of the square to `{suffix}`"
            results[label] = run("write_fields", count=count, suffix=suffix)
    for count in (501, 5001, 50_001):
        label = f"Writing {count:,} fields of 81 nodes to `.xdmf`"
        results[label] = run("write_long_series", count=count)
    return results


SECTIONS = {
    f.__name__: f
    for f in (
        headline,
        peers,
        awkward,
        waves,
        jobs,
        nonlinear,
        constraints,
        ranks,
        scale,
        data,
        outputs,
        responses,
        parameters,
        ranges,
        loops,
        scripts,
        sizes,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"some of: {', '.join(SECTIONS)}")
    parser.add_argument("--real", required=True, help="the Python of a real build, with the peers")
    parser.add_argument("--complex", required=True, help="the Python of a complex build")
    parser.add_argument("--folder", type=Path, default=Path("results"))
    options = parser.parse_args()
    runner = Runner({"real": options.real, "complex": options.complex})
    if not runner.has_data:
        print("LTMOR_DATA is not set, so the problems on public data are left out.")
    options.folder.mkdir(exist_ok=True)
    for section in options.sections or SECTIONS:
        (options.folder / f"{section}.json").write_text(
            json.dumps(SECTIONS[section](runner), indent=1)
        )
    print(report.write(options.folder, SECTIONS))
