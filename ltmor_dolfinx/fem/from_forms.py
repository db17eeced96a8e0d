"""The full system of a problem stated in UFL."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..common.checks import Array, listing, real_number
from ..full.admission.admit import admitted
from ..full.inputs.equilibrium import offsets
from ..full.statement import Boundary, Flux, Load, Max, Parameter, Probe
from ..full.system.full_system import FullSystem, Origin
from ..full.system.operators import Operators
from ..full.system.pencil import Pencil
from ..full.system.ports import Input, Output
from ..full.system.unknowns import Unknowns
from ..linalg.nodes import Nodes
from ..linalg.ranks import Layout
from ..rom.equation import Equation
from ..signals.signal import Signal
from .assembly.assembler import Assembler
from .checks.arguments import check_names, input_label, parameter_ranges, vector_of
from .checks.forms import has_derivatives, is_zero
from .checks.pairs import require_stable_pair
from .initial import initial_state
from .multipoint import Ties
from .spaces.field_space import MeshSpace
from .spaces.nodes import nodes_of
from .spaces.probes import Prober
from .symbolic.blocks import joined
from .symbolic.state import arrays_in, storage
from .updates import frozen
from .updates.running import Updates
from .versions import unwrapped

_OPERATORS = {"m": "mass", "a": "stiffness", "damping": "damping"}
_OPERATOR = (
    "the mesh, or a coefficient of {}: the operator depends on time, which an update cannot give. "
    "{} a time loop for this problem."
)
_AS_PARAMETER = (
    "For a scalar Constant in a, give the problem parameters={name: Parameter(low, high, "
    "constant=, signal=)} and leave it out of the update. Otherwise use"
)


class Dirichlet:
    """The boundary conditions of a problem. Where they overlap the later one wins, as in DOLFINx.

    Attributes:
        boundaries: All of them, as `Boundary`s.
        owner: For each owned unknown, the position of its condition, or -1.
    """

    def __init__(self, space: MeshSpace, assembler: Assembler, bcs: Sequence[Any]) -> None:
        self._space, self._assembler, self._entries = space, assembler, list[slice]()
        self.boundaries = [bc if isinstance(bc, Boundary) else Boundary(bc) for bc in bcs]
        owner = np.full(space.local_size, -1)
        for position, boundary in enumerate(self.boundaries):
            bc = boundary.bc
            if not isinstance(bc, fem.DirichletBC):
                raise TypeError(
                    f"bcs[{position}] must be a DirichletBC, or a Boundary of one, not "
                    f"{type(bc).__name__}."
                )
            self._entries.append(self._block_of(bc, f"bcs[{position}]"))
            if any(bc is other.bc for other in self.boundaries[:position]):
                raise ValueError(
                    f"bcs[{position}] is given twice. To add signals, add them in one."
                )
            dofs, owned = bc.dof_indices()
            owner[self._entries[-1]][dofs[:owned]] = position
        self.owner = space.owned(owner)

    def _block_of(self, bc: fem.DirichletBC, label: str) -> slice:
        """Where the entries of a condition's block stand in a field."""
        blocks, own = self._space.blocks, unwrapped(bc.function_space)
        found = [i for i, block in enumerate(blocks) if unwrapped(block.whole).contains(own)]
        if not found:
            raise ValueError(
                f"{label} is on another function space than the forms. Make it on the same "
                "space, or on V.sub(i) of it."
            )
        if len(found) > 1:
            raise ValueError(f"{label} fits several blocks. Give each its own space, by V.clone().")
        first = sum(block.local_size for block in blocks[: found[0]])
        return slice(first, first + blocks[found[0]].local_size)

    def values(self, position: int, label: str) -> dict[int, Array]:
        """The present values of a condition on its unknowns, and zero elsewhere."""
        bc = self.boundaries[position].bc
        values = np.zeros(self._space.local_size, storage(bc.g).dtype)
        bc.set(values[self._entries[position]])
        return {
            0: self._assembler.real(
                np.where(self.owner == position, self._space.owned(values), 0), label
            )
        }

    def indicator(self, bc: Any, label: str) -> Array:
        """Return a vector that is 1 on the unknowns of a condition, and 0 elsewhere."""
        for position, boundary in enumerate(self.boundaries):
            if bc is boundary or bc is boundary.bc:
                return 1.0 * (self.owner == position)
        raise ValueError(
            f"{label} is the Flux through a boundary that is not in bcs. Add it there."
        )


@dataclass(frozen=True, eq=False)
class Stated:
    """A linear problem as forms.

    Attributes:
        forms, initial: By the names of the user's arguments.
        parts: The `loads`, `bcs`, `outputs` and `parameters`; and perhaps `constraints` and
            `guards`.
        options: For `dolfinx.fem.form`.
    """

    equation: Equation
    space: MeshSpace
    forms: dict[str, Any]
    initial: dict[str, Any]
    parts: dict[str, Any]
    options: dict[str, Any]

    def system(self) -> FullSystem:
        """Compile, assemble and admit it. Collective."""
        parts = dict(self.parts)
        constraints = parts.pop("constraints", ())
        assembler = Assembler(self.space, parts["parameters"], self.options)
        system = _system(self.equation, assembler, self.forms, initial=self.initial, **parts)
        is_swapped = [has_derivatives(self.forms[name]) for name in "ma"] == [True, False]
        if constraints:
            ties, mass = Ties(assembler, constraints, system.unknowns.fixed), system.pencil.mass
            system = ties.started(admitted(ties.system(system), is_swapped), mass)
        else:
            system = admitted(system, is_swapped)
        require_stable_pair(system, self.space)
        return system


def _system(
    equation: Equation,
    assembler: Assembler,
    forms: Mapping[str, Any],
    *,
    loads: Sequence[Load],
    bcs: Sequence[Any],
    initial: Mapping[str, Any],
    outputs: Mapping[str, Any],
    parameters: Mapping[str, Parameter],
    guards: Sequence[tuple[list[Array], str]] = (),
) -> FullSystem:
    """The `guards` are further arrays that no update may change, each with a message's end."""
    space = assembler.space
    a, meshes = forms["a"], [block.whole.mesh for block in space.blocks]
    defaults = _parameter_defaults(parameters)
    translator = _Translator(space, assembler, bcs)
    dirichlet, updates = translator.dirichlet, translator.updates
    operators = {_OPERATORS[name]: assembler.matrices(form, name) for name, form in forms.items()}
    coefficients = [array for form in forms.values() for array in arrays_in(form)]
    message = _OPERATOR.format(" or ".join(forms), _AS_PARAMETER if equation.order == 1 else "Use")
    updates.forbid([*coefficients, *(mesh.geometry.x for mesh in meshes)], message)
    inputs = [translator.load(load, position) for position, load in enumerate(loads)]
    inputs += [translator.boundary(position) for position in range(len(dirichlet.boundaries))]
    check_names(inputs)
    rows = {
        name: translator.output(output, f"The output {name!r}") for name, output in outputs.items()
    }

    states = {name: initial_state(space, state, name) for name, state in initial.items()}
    all_forms = [*forms.values(), *(load.L for load in loads), *outputs.values()]
    for position, (name, parameter) in enumerate(parameters.items()):
        frozen.refuse_in_data(name, parameter, space, dirichlet.boundaries, all_forms, initial)
        if not any(monomial[position] for monomial in assembler.monomials):
            raise ValueError(f"The Constant of the parameter {name!r} stands in none of the forms.")
        message = f"the parameter {name!r}. To let it vary in time, give its Parameter a signal=."
        updates.forbid([parameter.constant.value], message)
    for guard in guards:
        updates.forbid(*guard)
    updates.seal()
    unknowns = Unknowns(
        assembler.layout,
        fixed=dirichlet.owner >= 0,
        components=space.components(),
        dimension=max(mesh.topology.dim for mesh in meshes),
        nodes=_nodes(space, assembler.layout),
    )
    origin = Origin(
        space,
        assemble=partial(assembler.whole_matrix, label="product"),
        check_parameters=partial(frozen.refuse_in_time, parameters, inputs, updates),
        fields=space.fields(),
        integrals=assembler.integrals,
        pattern=assembler.pattern,
    )
    system = FullSystem(
        operators=Operators(Pencil(equation, assembler.layout, operators), unknowns),
        parameters=parameter_ranges(parameters, defaults, np.array(assembler.monomials)),
        initial=states["u0"],
        velocity=states.get("v0"),
        inputs=tuple(inputs),
        outputs=rows,
        origin=origin,
    )
    if (offset := offsets(system)).any() and not is_zero(a):
        image = assembler.image_of_constant(a, offset, "a")
        system = replace(system, offset_image=image)
    return system


def _nodes(space: MeshSpace, layout: Layout) -> Nodes | None:
    """The nodes of a vector or tensor space. Only a vector of point values in space can turn."""
    whole = space.blocks[0].whole
    block_size = whole.dofmap.bs
    if space.is_blocked or block_size == 1 or whole.ufl_element().is_mixed:
        return None
    points = None
    if whole.value_shape == (whole.mesh.geometry.dim,) and whole.element.interpolation_ident:
        points = whole.tabulate_dof_coordinates()[: layout.local_size // block_size]
    return Nodes.of(layout, block_size, points)


def _parameter_defaults(parameters: Mapping[str, Parameter]) -> Array:
    for name, parameter in parameters.items():
        if not isinstance(parameter.constant, fem.Constant) or parameter.constant.ufl_shape:
            raise TypeError(
                f"The parameter {name!r} needs constant=, a scalar dolfinx.fem.Constant."
            )
        twins = [other for other, p in parameters.items() if p.constant is parameter.constant]
        if len(twins) > 1:
            raise ValueError(
                f"The parameters {listing(twins)} share one Constant. Keep one of them."
            )
    return np.array(
        [real_number(p.constant.value, f"The parameter {n!r}") for n, p in parameters.items()]
    )


class _Translator:
    """Turns the user's loads, boundaries and outputs into vectors."""

    def __init__(self, space: MeshSpace, assembler: Assembler, bcs: Sequence[Any]) -> None:
        self.space, self.assembler = space, assembler
        self.dirichlet = Dirichlet(space, assembler, bcs)
        self.updates = Updates(space.comm)
        self._prober = Prober(space)

    def load(self, load: Load, position: int) -> Input:
        if isinstance(load.name, tuple):
            raise TypeError(f"loads[{position}] has a list of names, which only a matrix takes.")
        label = input_label(load.name, f"loads[{position}]")
        if isinstance(load.L, Probe | np.ndarray | list | tuple):
            if load.update is not None:
                raise ValueError(f"{label} has update=, so its L must be a form.")
            constant = {0: self._plain_load(load.L, f"The load {label}")}
            return self._input(load, label, False, lambda: constant, [])
        vectors = self.assembler.vectors(load.L, f"The load {label}")
        return self._input(load, label, False, vectors, arrays_in(load.L))

    def _plain_load(self, given: Any, label: str) -> Array:
        if not isinstance(given, Probe):
            sizes = self.assembler.layout.local_size, self.space.local_size
            vector = vector_of(given, sizes, label, self.space.comm)
            return vector if len(vector) == sizes[0] else self.space.owned(vector)
        rows = self._prober.rows(given, label)
        if len(rows) > 1:
            raise ValueError(
                f"{label} is in a space of {len(rows)} components. Give its Probe component=."
            )
        return rows[0]

    def boundary(self, position: int) -> Input:
        boundary = self.dirichlet.boundaries[position]
        label = input_label(boundary.name, f"bcs[{position}]")
        values = partial(self.dirichlet.values, position, f"The Dirichlet data of {label}")
        return self._input(boundary, label, True, values, [storage(boundary.bc.g)])

    def _input(
        self, given: Any, label: str, is_boundary: bool, vectors: Any, arrays: list[Array]
    ) -> Input:
        updater = None
        if given.update is None:
            message = f"the data of {label}, which has no update of its own. Give it update= too."
            self.updates.forbid(arrays, message)
        else:
            form = given.L if not is_boundary and isinstance(given.L, ufl.Form) else None
            updater = self.updates.add(given.update, arrays, vectors, form)
        return Input(given.name, is_boundary, vectors(), Signal.of(given.signal, label), updater)

    def output(self, output: Any, label: str) -> Output:
        output = joined(output)
        if isinstance(output, Flux):
            return Output(indicator=self.dirichlet.indicator(output.bc, label))
        if isinstance(output, Max):
            return Output.largest(nodes_of(self.space, output, label))
        if isinstance(output, Probe):
            rows = self._prober.rows(output, label)
            is_scalar = output.component is not None or not self.space.value_shape
            return Output(() if is_scalar else (len(rows),), {0: rows})
        if not isinstance(output, ufl.Form):
            raise TypeError(
                f"{label} must be a linear form, a Max, a Probe or a Flux, not "
                f"{type(output).__name__}."
            )
        message = (
            f"a coefficient of {label[0].lower()}{label[1:]}. Outputs must not depend on time."
        )
        self.updates.forbid(arrays_in(output), message)
        return Output(rows={q: v[None] for q, v in self.assembler.vectors(output, label)().items()})
