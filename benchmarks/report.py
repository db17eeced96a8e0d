"""The tables and the plot of the benchmarks, from their JSON files."""

import json
import math
from statistics import median

from matplotlib.figure import Figure


def number(value):
    return f"{float(f'{value:.3g}'):,.10g}"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines) + "\n"


def with_error(run):
    return f"{number(run['seconds'])} ({run['error']:.0e})"


def middle(runs):
    runs = sorted(runs, key=lambda run: run["seconds"])
    return runs[len(runs) // 2]


def ratios(rounds, above, below, factor=1):
    values = [factor * r[above]["seconds"] / r[below]["seconds"] for r in rounds]
    return f"{number(median(values))} ({number(min(values))} to {number(max(values))})"


def headline(results):
    ways = ("proved", "estimated")

    def seconds(result, key):
        return number(median(each[key]["seconds"] for each in result["rounds"]))

    def ours(result, way):
        first = result["rounds"][0][way]
        return f"{seconds(result, way)} ({result['errors'][way]:.0e}), {first['space']} vectors"

    speed_ups = [
        [
            label,
            *(ratios(r["rounds"], "loop", way) for way in ways),
            ", ".join(ratios(r["rounds"], f"complex {way}", way).split()[0] for way in ways),
        ]
        for label, r in results.items()
    ]
    details = [
        [
            label,
            f"{r['unknowns']:,}",
            f"{r['tol']:.0e}",
            f"{seconds(r, 'loop')}, {r['method']}",
            *(ours(r, way) for way in ways),
        ]
        for label, r in results.items()
    ]
    header = ["Proved", "`certify=False`"]
    return "\n".join(
        [
            table(["", *header, "Complex build over real, both ways"], speed_ups),
            table(["", "Unknowns", "`tol`", "Loop", *header], details),
        ]
    )


def peers(results):
    def row(label, cell):
        return [label, *(cell(result) for result in results.values())]

    def ratio(peer, build):
        return lambda r: number(r[peer]["seconds"] / r[build]["seconds"]) if r[peer] else "-"

    def floor(r):
        return r["floor"]["set_up"] + r["real"]["solves"] * r["floor"]["solve"]

    header = ["", *results]
    times = [
        row("Unknowns", lambda r: f"{r['real']['unknowns']:,}"),
        row("**ltmor, real build**", lambda r: with_error(r["real"])),
        row("**ltmor, complex build**", lambda r: with_error(r["complex"])),
        row("(a) Backward-Euler loop", lambda r: with_error(r["loop"])),
        row("(b) High-order stepping", lambda r: with_error(r["high order"])),
        row("(c) pyMOR", lambda r: with_error(r["pymor"])),
        row("(d) The paper's rule, M = 50", lambda r: with_error(r["rule"])),
        row("(e) PETSc's adaptive `TS`", lambda r: with_error(r["ts"])),
        row("(f) SLEPc's `MFN`", lambda r: with_error(r["mfn"]) if r["mfn"] else "-"),
        row("(a) over ltmor, real", ratio("loop", "real")),
        row("(a) over ltmor, complex", ratio("loop", "complex")),
        row("(b) over ltmor, real", ratio("high order", "real")),
        row("(c) over ltmor, real", ratio("pymor", "real")),
        row("(d) over ltmor, complex", ratio("rule", "complex")),
        row("(e) over ltmor, real", ratio("ts", "real")),
        row("(f) over ltmor, real", ratio("mfn", "real")),
        row(
            "pyMOR offline + online",
            lambda r: "{} + {}".format(*(number(r["pymor"][k]) for k in ("offline", "online"))),
        ),
        row(
            "ltmor offline over pyMOR offline",
            lambda r: ratios(r["pymor"]["offline rounds"], "ltmor", "pymor"),
        ),
        row(
            "Peak GiB, real and complex",
            lambda r: f"{r['real']['memory']:.2f}, {r['complex']['memory']:.2f}",
        ),
    ]
    details = [
        row("(a)", lambda r: r["loop"]["method"]),
        row("(b)", lambda r: r["high order"]["method"]),
        row("(c)", lambda r: r["pymor"]["method"]),
        row("(e)", lambda r: r["ts"]["method"]),
        row("(f)", lambda r: r["mfn"]["method"] if r["mfn"] else "-"),
        row("ltmor: solver", lambda r: r["real"]["solver"].removeprefix("preonly+")),
        row("Rank, bound", lambda r: f"{r['real']['rank']}, {r['real']['bound']:.1e}"),
        row(
            "Factorisations, solves",
            lambda r: f"{r['real']['factorisations']}, {r['real']['solves']}",
        ),
        row("Floor: one factorisation and those solves", lambda r: number(floor(r))),
        *(
            row(f"Stage `{s}`", lambda r, s=s: number(r["real"]["stages"][s]))
            for s in ("inputs", "bound", "laplace", "pod")
        ),
        row("`solve`", lambda r: number(r["real"]["online"])),
    ]
    return table(header, times) + "\n" + table(header, details)


def data(results):
    header = [
        "",
        "Unknowns",
        "Loop",
        "First answer",
        "Ratio",
        "Break-even steps",
        "`any_input` build",
        "Further inputs (bound)",
        "Ratio",
    ]

    def row(name, rounds):
        first, further, loop = (middle(r[k] for r in rounds) for k in ("first", "further", "loop"))
        return [
            name,
            f"{first['unknowns']:,}",
            with_error(loop),
            with_error(first),
            ratios(rounds, "loop", "first"),
            round(first["seconds"] / loop["step"]),
            number(further["offline"]),
            f"{number(further['seconds'])} ({further['bound']:.0e})",
            ratios(rounds, "loop", "further"),
        ]

    return table(header, [row(*item) for item in results.items()])


def outputs(results):
    def cells(run):
        sizes = f"{run['rank']}, {run['space']}"
        return [number(run["seconds"]), sizes, f"{run['error']:.0e}, {run['bound']:.0e}"]

    rows = [
        [
            name,
            *(cell for k in ("field", "outputs") for cell in cells(middle(r[k] for r in rounds))),
            ratios(rounds, "outputs", "field"),
        ]
        for name, rounds in results.items()
    ]
    details = ["Rank, trial space", "Error, bound"]
    return table(["", "`output_tol=inf`", *details, "Default", *details, "Ratio"], rows)


def awkward(results):
    def row(label, rounds):
        ours, loop = (middle(r[key] for r in rounds) for key in ("ours", "loop"))
        return [
            label,
            f"{rounds[0]['unknowns']:,}",
            f"{number(loop['seconds'])}, {loop['method']}",
            f"{number(ours['seconds'])} ({ours['bound']:.0e})",
            f"{ours['rank']}, {ours['space']}",
            ratios(rounds, "loop", "ours"),
        ]

    header = ["", "Unknowns", "Loop", "ltmor (bound)", "Rank, trial space", "Ratio"]
    return table(header, [row(*item) for item in results.items()])


def jobs(results):
    rows = [
        [
            label,
            f"{number(median(r['loop']['seconds'] for r in rounds))} ({rounds[0]['steps']:,})",
            *(ratios(rounds, part, "loop").split(" ")[0] for part in ("reduce", "answer")),
            rounds[0]["rank"],
            "Proved" if rounds[0]["certified"] else "Estimated",
            rounds[0]["warnings"],
        ]
        for label, rounds in results.items()
    ]
    header = ["", "Loop (steps)", "`reduce`, in loops", "With `solve`", "Rank", "Error", "Warnings"]
    return table(header, rows)


def nonlinear(results):
    def over(r, above, below):
        return number(r[above]["seconds"] / r[below]["seconds"])

    rows = [
        [
            label,
            number(r["loop"]["seconds"]),
            f"{with_error(r['ts'])}, {r['ts']['steps']} steps",
            f"{with_error(r['ours'])}, rank {r['rank']}",
            f"{r['ours']['estimate']:.0e}",
            *(over(r, *pair) for pair in [("loop", "ours"), ("ts", "ours"), ("loop", "further")]),
            f"{r['memory']:.2f}",
        ]
        for label, r in results.items()
    ]
    header = ["", "Loop", "`TS`", "ltmor", "Its estimate", "Loop / ltmor", "`TS` / ltmor"]
    return table([*header, "Loop / further history", "GiB"], rows)


def responses(results):
    def row(label, r):
        peer = f"{r['peer']}: {number(r['peer seconds'])}" if "peer" in r else ""
        error = f"{r['error']:.0e}" if "error" in r else ""
        return [label, r["note"], number(r["seconds"]), error, peer]

    rows = [row(*pair) for pair in results.items()]
    return table(["", "Size", "Seconds", "Error", "Seconds of the reference"], rows)


def constraints(results):
    def middle(rounds, value):
        return number(median(map(value, rounds)))

    rows = []
    for label, rounds in results.items():
        ours = rounds[0]["ours"]
        row = [label, f"{rounds[0]['unknowns']:,}", middle(rounds, lambda r: r["ours"]["seconds"])]
        row += [ours["rank"], f"{ours['bound']:.0e}{'' if ours['certified'] else ', estimated'}"]
        if "loop" in rounds[0]:
            row.append(middle(rounds, lambda r: r["loop"]))
            for way in "ours", "with outputs":
                row.append(middle(rounds, lambda r, way=way: r["loop"] / r[way]["seconds"]))
        rows.append(row + [""] * (8 - len(row)))
    header = ["", "Unknowns", "ltmor", "Rank", "Bound", "Loop", "Loop / ltmor", "With two outputs"]
    return table(header, rows)


def ranges(results):
    rows = [
        [
            f"`tol={tol}`",
            number(r["seconds"]),
            f"{r['rank']}, {r['space']}",
            f"{r['bound']:.1e}",
            f"{r['output']:.1e}",
        ]
        for tol, r in results.items()
    ]
    return table(["", "`reduce`", "Rank, trial space", "Bound of the field", "Of the sensor"], rows)


def ranks(results):
    def row(label, rounds, two="two"):
        return [
            label,
            *(with_error(middle(r[key] for r in rounds)) for key in ("one", two)),
            ratios(rounds, "one", two),
            ratios(rounds, "one", "side by side", 2),
        ]

    rule = results["rule"]
    rows = [
        row("The paper's rule on the square, 2 groups", rule),
        row("The same in 1 group", rule, "one group"),
        *(row(label, rounds) for label, rounds in results.items() if label != "rule"),
    ]
    one, two = (median(r[key]["stages"]["laplace"] for r in rule) for key in ("one", "two"))
    return table(["", "1 rank", "2 ranks", "Ratio", "Ceiling"], rows) + (
        f"\nThe cost model for `groups` predicts {number(math.ceil(25 / 2) / 25 * one)} s "
        f"for the Laplace stage in two groups; it took {number(two)} s.\n"
    )


def scale(results):
    base = results["cube"]
    rows = [
        [
            label,
            f"{r['unknowns']:,}",
            with_error(r),
            number(r["seconds"] / base["seconds"]),
            f"{r['memory']:.2f}",
            number(r["memory"] / base["memory"]),
        ]
        for label, r in results.items()
    ]
    return table(
        ["", "Unknowns", "Seconds", "Over the cube", "Peak GiB, all ranks", "Over the cube"], rows
    )


def parameters(results):
    def row(label, cell):
        return [label, *(cell(r) for r in results.values())]

    def pymor(cell):
        return lambda r: cell(r) if "pymor" in r else "not run"

    rows = [
        row("Offline", lambda r: with_error({"seconds": r["offline"], "error": r["error"]})),
        row("Rank, worst bound on the sample", lambda r: f"{r['rank']}, {r['bound']:.1e}"),
        row("Peak GiB", lambda r: f"{r['memory']:.2f}"),
        row(
            "pyMOR's POD-greedy, offline",
            pymor(lambda r: f"{with_error(r['pymor'])}, rank {r['pymor']['rank']}"),
        ),
        row("pyMOR over ltmor", pymor(lambda r: number(r["pymor"]["seconds"] / r["offline"]))),
        row("Outputs and bound for a new parameter", lambda r: number(r["online"])),
        row("With `bounds=False`", lambda r: number(r["no bounds"])),
        row("And with four sensitivities", lambda r: number(r["slopes"])),
        row("The tuned loop", lambda r: number(r["loop"]["seconds"])),
        row("Loop over ltmor", lambda r: number(r["loop"]["seconds"] / r["online"])),
        row("With `bounds=False`", lambda r: number(r["loop"]["seconds"] / r["no bounds"])),
    ]
    return table(["", *(f"`tol={tol}`" for tol in results)], rows)


def waves(results):
    def row(label, cell):
        return [label, *(cell(result) for result in results.values())]

    def ours(key):
        return lambda r: middle(each["ours"] for each in r["rounds"])[key]

    def seconds(key):
        return lambda r: number(median(each[key]["seconds"] for each in r["rounds"]))

    def error(value):
        return "-" if value is None else f"{value:.0e}"

    peers = {"newmark": "Newmark", "leapfrog": "Leapfrog", "modal": "Modal"}
    rows = [
        row("**ltmor**", lambda r: f"{seconds('ours')(r)} ({error(r['error'])})"),
        row("Newmark", seconds("newmark")),
        row("Leapfrog", lambda r: f"{seconds('leapfrog')(r)} ({error(r['leapfrog']['error'])})"),
        row("Modal", lambda r: f"{seconds('modal')(r)} ({error(r['modal']['error'])})"),
        *(
            row(f"{label} over ltmor", lambda r, key=key: ratios(r["rounds"], key, "ours"))
            for key, label in peers.items()
        ),
        row("Our bound", lambda r: error(ours("bound")(r))),
        row("Our rank, of a space of", lambda r: f"{ours('rank')(r)}, {ours('space')(r)}"),
        row("Our `solve` alone", lambda r: number(ours("solve")(r))),
        row("Our GiB", lambda r: f"{ours('memory')(r):.2f}"),
        row("Leapfrog's steps", lambda r: number(r["leapfrog"]["steps"])),
        row("What lumping changes", lambda r: error(r["leapfrog"]["lumping"])),
        row("Modes", lambda r: r["modal"]["count"]),
    ]
    return table(["", *results], rows)


def loops(results):
    def micro(rounds, key):
        return number(1e6 * median(r[key]["seconds"] for r in rounds))

    def seconds(rounds, key):
        return number(median(r[key]["seconds"] for r in rounds))

    def run(rounds, key):
        return f"{seconds(rounds, key)} ({rounds[0][key]['bound']:.0e})"

    steps = [
        [label, micro(rounds, "step"), micro(rounds, "budget"), ratios(rounds, "step", "budget")]
        for label, rounds in results["steps"].items()
    ]
    million = [
        [
            kind,
            number(r["steps"]),
            f"{r['after steps']:.2f}",
            number(r["solution"]),
            f"{r['memory']:.2f}",
        ]
        for kind, r in results["million"].items()
    ]
    coolant = [
        [
            f"`tol={tol}`",
            seconds(rounds, "loop"),
            run(rounds, "first"),
            rounds[0]["first"]["rank"],
            ratios(rounds, "loop", "first"),
            number(rounds[0]["further"]["offline"]),
            run(rounds, "further"),
            ratios(rounds, "loop", "further"),
        ]
        for tol, rounds in results["coolant"].items()
    ]
    columns = ["Loop", "First answer (bound)", "Rank", "Ratio", "`any_input` build"]
    return "\n".join(
        [
            table(["", "A step, us", "Five products + 20 us", "Ratio"], steps),
            table(["", "A million steps", "Peak GiB", "`solution()`", "Peak GiB"], million),
            table(["", *columns, "Further schedule (bound)", "Ratio"], coolant),
        ]
    )


def scripts(results):
    parts = list(next(iter(results.values())))
    rows = [
        [label, *(f"{r[p]:.2f}" for p in parts), f"{sum(r.values()):.2f}"]
        for label, r in results.items()
    ]
    return table(["", *parts, "total"], rows)


def sizes(results):
    return table(
        ["", "Seconds", "GiB"],
        [[k, number(r["seconds"]), f"{r['memory']:.2f}"] for k, r in results.items()],
    )


def plot(results, path):
    labels = {
        "real": "ltmor, real",
        "complex": "ltmor, complex",
        "high order": "high-order stepping",
        "mfn": "SLEPc's MFN",
        "ts": "PETSc's adaptive TS",
        "pymor": "pyMOR",
        "rule": "the paper's rule",
        "loop": "backward Euler",
    }
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    axes = figure.subplots(1, len(results), sharey=True, sharex=True, squeeze=False)[0]
    for ax, (name, r) in zip(axes, results.items(), strict=True):
        seconds = [r[key]["seconds"] if r[key] else math.nan for key in labels]
        bars = ax.barh(list(labels.values()), seconds, color=["#c0392b"] * 2 + ["#8fa3b0"] * 6)
        ax.bar_label(bars, [r[key] and with_error(r[key]) for key in labels], padding=3, fontsize=8)
        ax.set(xscale="log", xlim=(0.03, 3e4), title=name, xlabel="seconds (error)")
    axes[0].invert_yaxis()
    figure.savefig(path, dpi=110)


def write(folder, sections):
    """Write `benchmarks.md` and `benchmarks.png` for the sections that have results."""
    parts = []
    for section in sections:
        path = folder / f"{section}.json"
        if results := path.exists() and json.loads(path.read_text()):
            parts.append(f"## {section}\n\n{globals()[section](results)}")
            if section == "peers":
                plot(results, folder / "benchmarks.png")
    (folder / "benchmarks.md").write_text("\n".join(parts))
    return "\n".join(parts)
