"""Seeded random problems of every kind, with dense references, to count how often estimates fail.

`python -m support.random_problems 600`, in the folder `tests`, prints the table in the manual.
"""

import math
import sys
import warnings
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import ltmor_dolfinx as ltmor

from .reference import radau

GRID = 64  # All breaks of the signals are multiples of the run over this.


def decades(random, low, high):
    return 10 ** random.uniform(low, high)


def line(coefficients):
    """The mass, the stiffness and the convection of linear elements on (0, 1)."""
    n = len(coefficients)
    ends = [sp.eye_array(n, n + 1, k=k) for k in (0, 1)]
    slope, mean, weights = (
        n * (ends[1] - ends[0]),
        (ends[0] + ends[1]) / 2,
        sp.diags_array(coefficients / n),
    )
    stiffness = slope.T @ weights @ slope
    return mean.T @ weights @ mean + stiffness / (12 * n**2), stiffness, mean.T @ weights @ slope


class Body:
    """A line or a square, with patches of other material."""

    def __init__(self, random, dimension, size):
        self.random, self.dimension = random, dimension
        self.cells = size if dimension == 1 else int(size**0.5)
        nodes = np.linspace(0, 1, self.cells + 1)
        self.x = np.array([a.ravel() for a in np.meshgrid(*[nodes] * dimension, indexing="ij")]).T
        self.mass, self.stiffness, self.flow = self.forms([np.ones(self.cells)] * dimension)
        self.film = sp.diags_array(1.0 * (self.x[:, 0] == 0) * self.cells ** (1.0 - dimension))

    def forms(self, coefficients):
        parts = [line(each) for each in coefficients]
        if self.dimension == 1:
            return parts[0]
        (m, a, c), (n, b, _) = parts
        return sp.kron(m, n), sp.kron(a, n) + sp.kron(m, b), sp.kron(c, n)

    def patch(self):
        """The mass and the stiffness of a random part."""
        middles = (np.arange(self.cells) + 0.5) / self.cells
        centres, widths = self.random.uniform([0, 0.1], [1, 0.4], (self.dimension, 2)).T
        return self.forms(
            [1.0 * (abs(middles - c) < w) for c, w in zip(centres, widths, strict=True)]
        )[:2]

    def bump(self, width, centre=None):
        centre = self.random.random(self.dimension) if centre is None else centre
        return np.exp(-np.sum((self.x - centre) ** 2, axis=1) / width**2)

    def point(self):
        return np.eye(len(self.x))[self.random.integers(len(self.x))]

    def source(self):
        choices = (
            self.point(),
            self.mass @ self.bump(decades(self.random, -1.3, -0.4)),
            self.film.diagonal(),
        )
        vector = choices[self.random.integers(3)]
        return vector / vector.sum()


@dataclass
class Tone:
    """`1 - cos(frequency t)`, which starts smoothly."""

    frequency: float

    def __call__(self, t):
        return 1 - np.cos(self.frequency * t)


def table(random, end, jumps, low=0.0, high=1.0, rows=None):
    inner = np.sort(random.choice(np.arange(1, GRID), rows or random.integers(1, 6), replace=False))
    values = random.uniform(low, high, len(inner) + 2)
    times = end * np.array([0, *inner, GRID]) / GRID
    return ltmor.Table(times, values, interpolation="previous" if jumps else "linear")


def signal(random, end):
    if random.random() < 0.25:
        return Tone(decades(random, 0.5, 2) / end)
    return table(random, end, random.random() < 0.6)


@dataclass
class Draw:
    """A problem, and the run of it that is checked. `damping` is None for heat."""

    mass: object
    stiffness: object
    end: float
    loads: list
    rows: list
    damping: object = None
    u0: object = 0.0
    parameters: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    values: dict = field(default_factory=dict)
    inputs: dict = field(default_factory=dict)
    scheme: str = "exact"

    def problem(self):
        loads = [ltmor.Load(v, s, name=f"f{i}") for i, (v, s) in enumerate(self.loads)]
        given = {"loads": loads, "u0": self.u0, "parameters": self.parameters}
        given["outputs"] = {f"y{i}": row for i, row in enumerate(self.rows)}
        matrices = sp.csr_array(self.mass), sp.csr_array(self.stiffness)
        if self.damping is None:
            return ltmor.ParabolicProblem.from_matrices(*matrices, **given)
        return ltmor.WaveProblem.from_matrices(
            *matrices, damping=sp.csr_array(self.damping), **given
        )

    @property
    def signals(self):
        return [self.inputs.get(f"f{i}", own) for i, (_, own) in enumerate(self.loads)]

    @property
    def varies(self):
        return any(map(callable, self.values.values()))

    def operator(self, name, t=0.0):
        matrix = getattr(self, name)
        for key, value in self.values.items():
            if (term := getattr(self.parameters[key], name)) is not None:
                matrix = matrix + float(value(t) if callable(value) else value) * term
        return sp.csr_array(matrix)

    def load(self, t):
        pairs = zip(self.loads, self.signals, strict=True)
        return sum(vector * float(each(t)) for (vector, _), each in pairs)

    @property
    def breaks(self):
        tables = [each for each in [*self.signals, *self.values.values()] if hasattr(each, "times")]
        return np.unique([0, GRID, *(round(t * GRID / self.end) for e in tables for t in e.times)])

    @property
    def start(self):
        return self.u0 + np.zeros(self.mass.shape[0])


def graded(first, last, levels, per_cell):
    """Exponents of 2 in the lengths of steps between two breaks, with the shortest first."""
    return (
        [-levels] * 2
        + [-n for n in range(levels, 0, -1) for _ in "ab"]
        + [0] * ((last - first) * per_cell - 2)
    )


def by_exponentials(draw, per_cell=8):
    """Times and states, exactly: the signals are further states of one linear system."""
    size, signals = draw.mass.shape[0], draw.signals
    inverse = np.linalg.inv(draw.operator("mass").toarray())
    system, gains = (
        -inverse @ draw.operator("stiffness"),
        inverse @ np.array([v for v, _ in draw.loads]).T,
    )
    scale = np.abs(system).sum(axis=1).max() ** 0.5  # Of a velocity.
    if draw.damping is not None:
        system = np.block(
            [
                [0 * system, scale * np.eye(size)],
                [system / scale, -inverse @ draw.operator("damping")],
            ]
        )
        gains = np.vstack([0 * gains, gains / scale])
    blocks = [
        [
            [0, 1 / draw.end, 0],
            [
                -(getattr(s, "frequency", 0) ** 2) * draw.end,
                0,
                getattr(s, "frequency", 0) ** 2 * draw.end,
            ],
            [0, 0, 0],
        ]
        for s in signals
    ]
    whole, count = scipy.linalg.block_diag(system, *blocks), len(system)
    whole[:count, count::3] = gains
    step = draw.end / GRID / per_cell
    levels = int(np.log2(max(np.abs(whole).sum(axis=1).max() * step * 100, 2)))
    small = whole * step * 2.0**-levels
    change = small
    for k in range(8, 1, -1):
        change = small + small @ change / k
    changes = {-levels: change}  # The exponential less the identity, which keeps its digits.
    for level in range(1 - levels, 1):
        changes[level] = change = 2 * change + change @ change
    times, states = [0.0], [np.pad(draw.start, (0, len(whole) - size))]
    for first, last in pairwise(draw.breaks):
        t, state = first * draw.end / GRID, states[-1].copy()
        for i, each in enumerate(signals):
            if isinstance(each, Tone):
                state[count + 3 * i + 2] = 1
            else:
                a, b = each(t + step), each(t + 2 * step)
                state[count + 3 * i : count + 3 * i + 2] = 2 * a - b, (b - a) / step * draw.end
        for level in graded(first, last, levels, per_cell):
            t, state = t + step * 2.0**level, state + changes[level] @ state
            times.append(t)
            states.append(state)
    states = np.array(states)
    return np.array(times), states[:, :size], scale * states[:, size:count]


def by_collocation(draw):
    """Times and states of a heat problem under a schedule, by Radau's method on graded steps."""
    nodes, _, inverse = radau(4)
    mass, step, times, states = draw.operator("mass"), draw.end / GRID / 2, [0.0], [draw.start]
    ((name, schedule),) = draw.values.items()
    parts = (
        (mass, inverse),
        (draw.stiffness, np.eye(4)),
        (draw.parameters[name].stiffness, np.eye(4)),
    )
    inertia, fixed, term = (sp.csr_array(sp.kron(*pair)) for pair in parts)
    for first, last in pairwise(draw.breaks):
        levels = 22 if not first else 12 if len(draw.breaks) < GRID / 2 else 6
        for level in graded(first, last, levels, 2):
            length = step * 2.0**level
            at = times[-1] + length * nodes * (1 - 1e-9)
            stiffness = fixed + sp.diags_array(np.tile(schedule(at), mass.shape[0])) @ term
            load = np.ravel([draw.load(t) for t in at], "F") - stiffness @ states[-1].repeat(4)
            change = splu(sp.csc_array(inertia / length + stiffness), "NATURAL").solve(load)
            states.append(states[-1] + change[3::4])
            times.append(times[-1] + length)
    return np.array(times), np.array(states), None


def by_steps(draw, count=200):
    """Times and states of a plain loop."""
    times, theta = (
        np.linspace(0, draw.end, count + 1),
        1 if draw.scheme == "backward-euler" else 0.5,
    )
    mass, stiffness, step = draw.operator("mass"), draw.operator("stiffness"), times[1]
    inertia = (
        mass / step if draw.damping is None else (2 * mass / step + draw.operator("damping")) / step
    )
    solve = splu(sp.csc_array(inertia + theta * stiffness)).solve
    states, rates = [draw.start], [0 * draw.start]
    for before, t in pairwise(times):
        load = theta * draw.load(t) + (1 - theta) * draw.load(before) - stiffness @ states[-1]
        change = solve(load if draw.damping is None else load + 2 * mass @ rates[-1] / step)
        states.append(states[-1] + change)
        rates.append(2 * change / step - rates[-1])
    return times, np.array(states), np.array(rates)


def field_norm(draw, times, fields, rates):
    """The norm of the promise, up to a factor."""

    def squares(matrix, rows):
        return np.einsum("ti,ti->t", rows, (matrix @ rows.T).T)

    mass = draw.operator("mass")
    if draw.damping is not None:
        energy = squares(draw.operator("stiffness") + mass / draw.end**2, fields)
        return np.sqrt(np.max(energy + squares(mass, rates)))
    if draw.scheme == "backward-euler":
        fields = np.vstack([fields[1:], fields[-1:]])
    elif draw.scheme == "crank-nicolson":
        fields = (fields + np.vstack([fields[1:], fields[-1:]])) / 2
    energy = squares(draw.operator("stiffness"), fields)
    for name, schedule in draw.values.items() if draw.varies else ():
        energy += (schedule(times) - schedule(0.0)) * squares(
            draw.parameters[name].stiffness, fields
        )
    energy = energy.clip(0) + squares(mass, fields) / draw.end
    return np.sqrt((energy[1:] + energy[:-1]) @ np.diff(times))


def heat(random, size=320):
    body = Body(random, random.integers(1, 3), size)
    (mass, stiffness), end = body.patch(), decades(random, -2, 0.5)
    loads = [(body.source(), signal(random, end)) for _ in range(random.integers(1, 4))]
    draw = Draw(
        body.mass + random.uniform(-0.9, 3) * mass,
        body.stiffness
        + (decades(random, -2, 3) - 1) * stiffness
        + decades(random, -1, 3) * body.film,
        end,
        loads,
        [body.point(), body.mass @ body.bump(0.2), loads[0][0]],
        u0=[0.0, 300.0 * random.random(), 1.0 * (body.bump(0.3) > 0.5)][random.integers(3)],
    )
    draw.body = body
    return draw


def flow(random):
    draw = heat(random, 240)
    body, speed = draw.body, decades(random, 0, 0.3) / draw.end
    draw.stiffness = speed * (decades(random, -2.3, -1) * body.stiffness + body.flow + body.film)
    return draw


def front(random):
    """A probe far from the source, which diffusion or a flow reaches late or never."""
    body = Body(random, 1, 300)
    speed, end = random.choice([0, 200]), decades(random, -2.6, -2.1)
    stiffness = body.stiffness + speed * (body.flow + body.film)
    loads = [(body.mass @ body.bump(0.03, 0.05), table(random, end, True, 0.5))]
    probe = np.eye(301)[random.integers(120, 301)]
    draw = Draw(body.mass, stiffness, end, loads, [probe])
    draw.options = {"tol": math.inf, "output_tol": {"y0": end * decades(random, -6, -3)}}
    return draw


def weak_coupling(random):
    """A second body that a thin bridge ties to the first, with a probe of its own."""
    draw, other = heat(random, 160), Body(random, 1, 100)
    ends = sp.csr_array(np.append(draw.body.point(), -other.point())[None])
    draw.mass = sp.block_diag([draw.mass, other.mass])
    draw.stiffness = sp.block_diag(
        [draw.stiffness, decades(random, -1, 1) * other.stiffness / draw.end]
    )
    draw.stiffness += decades(random, -6, -2) / draw.end * ends.T @ ends
    draw.loads = [(np.pad(vector, (0, 101)), own) for vector, own in draw.loads]
    draw.rows, draw.u0 = (
        [np.pad(draw.rows[0], (0, 101)), np.append(0 * draw.rows[0], other.point())],
        0.0,
    )
    return draw


def values_within(random, parameters):
    """A corner, or a point on a face or inside."""
    shares = random.uniform(-0.5, 1.5, len(parameters)).clip(0, 1)
    shares = shares.round() if random.random() < 0.4 else shares
    return {
        n: p.low * (p.high / p.low) ** s
        for (n, p), s in zip(parameters.items(), shares, strict=True)
    }


def parameters(random):
    draw = heat(random, 400)
    (mass, stiffness), draw.loads = draw.body.patch(), draw.loads[:2]
    draw.parameters = {
        "k": ltmor.Parameter(0.1, decades(random, 0, 3), stiffness=stiffness),
        "h": ltmor.Parameter(0.1, decades(random, 0, 4), stiffness=draw.body.film),
        "c": ltmor.Parameter(0.1, decades(random, 0, 1), mass=mass),
    }
    draw.parameters.pop(random.choice(["k", "h", "c", "none"]), None)
    draw.values = values_within(random, draw.parameters)
    return draw


def schedule(random, rows=None):
    draw = heat(random, 150)
    term, high = [draw.body.film, draw.body.patch()[1]][random.integers(2)], decades(random, 0.5, 2)
    course = table(random, draw.end, rows is None and random.random() < 0.5, 1, high, rows)
    draw.parameters = {"h": ltmor.Parameter(1, high, stiffness=term, signal=course)}
    draw.values, draw.loads = {"h": course}, draw.loads[:2]
    return draw


def long_schedule(random):
    """So many rows that the integrator takes them together, and as coarsely as it dares."""
    draw = schedule(random, GRID - 4)
    draw.loads = [(vector, table(random, draw.end, False)) for vector, _ in draw.loads]
    return draw


def other_signals(random, make=heat):
    draw = make(random)
    draw.inputs = {f"f{i}": signal(random, draw.end) for i in range(len(draw.loads))}
    if random.random() < 0.5:  # Training cannot tell the inputs apart.
        draw.loads = [(vector, draw.loads[0][1]) for vector, _ in draw.loads]
    return draw


def any_input(random):
    draw = other_signals(random)
    draw.options = {"any_input": True}
    return draw


def wave(random):
    body = Body(random, random.integers(1, 3), 220)
    (mass, stiffness), end = body.patch(), decades(random, 0, 1)
    mass = body.mass + random.uniform(-0.5, 2) * mass
    stiffness = (
        body.stiffness + random.uniform(-0.8, 5) * stiffness + random.choice([0, 1e2]) * body.film
    )
    dampings = 0 * mass, random.random() * mass + decades(random, -4, -2) * stiffness, body.film
    course = table(random, end, False) if random.random() < 0.5 else Tone(decades(random, 0.3, 1.3))
    loads = [(body.mass @ body.bump(decades(random, -1, -0.5)), course)]
    draw = Draw(
        mass, stiffness, end, loads, [body.point(), loads[0][0]], dampings[random.integers(3)]
    )
    draw.body = body
    return draw


def wave_outputs(random):
    """Jumps of a point load, under which only the outputs have a small model."""
    draw = wave(random)
    draw.loads = [(draw.body.point(), table(random, draw.end, random.random() < 0.5))]
    draw.options = {"tol": math.inf, "output_tol": decades(random, -2.5, -1.3)}
    return draw


def wave_front(random):
    body, end = Body(random, 1, 240), random.uniform(0.6, 1.1)
    loads = [(body.mass @ body.bump(0.03, 0.05), Tone(random.uniform(10, 40)))]
    draw = Draw(
        body.mass, body.stiffness, end, loads, [np.eye(241)[-30]], random.choice([0, 1]) * body.film
    )
    draw.options = {"tol": math.inf, "output_tol": {"y0": decades(random, -6, -3.5)}}
    return draw


def resonance(random):
    """A tone at the frequency of a mode that the load hardly touches, for hundreds of periods."""
    draw = wave(random)
    squares, modes = scipy.linalg.eigh(draw.stiffness.toarray(), draw.mass.toarray())
    number, load = random.integers(4, 25), draw.loads[0][0]
    mode, share = modes[:, number], decades(random, -5, -2) * np.linalg.norm(modes.T @ load)
    load = load + (share - mode @ load) * (draw.mass @ mode)
    draw.loads, draw.end = [(load, Tone(squares[number] ** 0.5))], decades(random, 1, 1.7)
    draw.damping, draw.rows = random.choice([0, 0.01]) * draw.mass, [draw.body.point()]
    if random.random() < 0.5:
        draw.options = {"tol": math.inf, "output_tol": decades(random, -4, -2)}
    return draw


def wave_parameters(random):
    draw = wave(random)
    draw.parameters = {
        "k": ltmor.Parameter(0.1, decades(random, 0, 1), stiffness=draw.body.patch()[1])
    }
    draw.values = values_within(random, draw.parameters)
    return draw


def other_waves(random):
    return other_signals(random, wave)


def steps(random):
    draw = [heat, flow, wave][random.integers(3)](random)
    schemes = ["backward-euler", "crank-nicolson"] if draw.damping is None else ["newmark"]
    draw.scheme = str(random.choice(schemes))
    return draw


KINDS = [
    *(heat, flow, front, weak_coupling, parameters, schedule, long_schedule, any_input),
    *(
        other_signals,
        wave,
        wave_outputs,
        wave_front,
        resonance,
        wave_parameters,
        other_waves,
        steps,
    ),
]


@dataclass
class Outcome:
    """The true errors over the estimates, and the worst of them over its tolerance."""

    kind: str
    field: float
    outputs: float
    over_tolerance: float
    has_warned: bool
    share: float  # The rank over the number of unknowns.


def outcome(seed):
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    draw = kind(random)
    options = {
        "tol": decades(random, -3.5 if draw.parameters or draw.damping is not None else -6, -1.3)
    } | draw.options
    reference = (
        by_steps if draw.scheme != "exact" else by_collocation if draw.varies else by_exponentials
    )
    times, fields, rates = reference(draw)
    times, kept = np.unique(times.clip(max=draw.end), return_index=True)
    fields, rates = fields[kept], None if draw.damping is None else rates[kept]
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = ltmor.reduce(draw.problem(), draw.end, certify=False, **options)
        solution = model.solve(
            times, inputs=draw.inputs, parameters=draw.values, scheme=draw.scheme
        )

    def gaps(run, exact):
        return np.array([run.array(i) for i in range(len(times))]) - exact

    size = min(field_norm(draw, times, fields - offset, rates) for offset in (0, draw.start))
    of_rates = None if rates is None else gaps(solution.derivative(), rates)
    error = field_norm(draw, times, gaps(solution, fields), of_rates) / size
    noise = 1e-6 if draw.varies else 1e-9  # Of the reference, relative.
    over, of_outputs = [error / options["tol"]], [0.0]
    for i, row in enumerate(draw.rows):
        name, exact = f"y{i}", fields @ row
        errors = abs(solution.outputs[name] - exact) - noise * abs(row).sum() * abs(fields).max()
        tol = options.get("output_tol", options["tol"])
        over.append(errors.max() / (tol[name] if isinstance(tol, dict) else tol * np.ptp(exact)))
        of_outputs.append(np.max(errors / solution.output_bounds[name].clip(1e-300)))
    of_field = max(error - noise, 0) / max(solution.error_bound, 1e-300)
    share = model.rank / len(draw.start)
    return Outcome(kind.__name__, of_field, max(of_outputs), max(over), bool(caught), share)


if __name__ == "__main__":
    outcomes = [outcome(seed) for seed in range(int(sys.argv[1]))]
    print("kind, runs, warned, field over, outputs over, worst over estimate, over tol unwarned")
    for name in [*(kind.__name__ for kind in KINDS), None]:
        own = [each for each in outcomes if name in (each.kind, None)]
        counts = [
            sum(o.has_warned for o in own),
            *np.sum([[o.field > 1, o.outputs > 1] for o in own], 0),
        ]
        worst = (
            max(max(o.field, o.outputs) for o in own),
            max(o.over_tolerance * (not o.has_warned) for o in own),
        )
        print(name or "all", len(own), *counts, *np.round(worst, 2), sep=", ")
