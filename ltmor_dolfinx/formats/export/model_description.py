"""The XML that describes an FMU."""

import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from ...common.checks import Array
from .block import Block

# XML has no other characters, and FMI keeps tabs and line breaks out of names.
_NOT_IN_NAMES = re.compile("[^\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_DEFAULT_STEPS = 1000  # As for `ltmor simulate`.
_CAPABILITIES = (
    "canHandleVariableCommunicationStepSize",
    "canInterpolateInputs",
    "canNotUseMemoryManagementFunctions",
    "canGetAndSetFMUstate",
    "canSerializeFMUstate",
)


def model_description(block: Block, title: str, guid: str, starts: Array) -> bytes:
    """Return the file `modelDescription.xml` of an FMU whose inputs start at `starts`."""
    system = block.contents.system
    root = Element("fmiModelDescription", fmiVersion="2.0", modelName=title, guid=guid)
    root.attrib |= {
        "description": " ".join(block.description()),
        "generationTool": "ltmor_dolfinx",
        "variableNamingConvention": "flat",
    }
    unit = SubElement(root, "CoSimulation", dict.fromkeys(_CAPABILITIES, "true"))
    unit.set("modelIdentifier", title)
    SubElement(SubElement(unit, "SourceFiles"), "File", name="unit.c")
    categories = SubElement(root, "LogCategories")
    for name in ("logStatusWarning", "logStatusError"):
        SubElement(categories, "Category", name=name)
    times = {"startTime": 0.0, "stopTime": system.t_end, "stepSize": system.t_end / _DEFAULT_STEPS}
    SubElement(root, "DefaultExperiment", {key: repr(value) for key, value in times.items()})
    _add_variables(SubElement(root, "ModelVariables"), block, starts)
    _add_structure(SubElement(root, "ModelStructure"), block)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True))


def _add_variables(variables: Element, block: Block, starts: Array) -> None:
    """A name that is taken already gets its kind behind it."""
    parameters, taken = block.contents.system.parameters, set[str]()
    entries = [("input", port.name) for port in block.pins]
    entries += [("parameter", parameters.names[place]) for place in block.varying]
    for reference, (kind, name) in enumerate(
        entries + [("output", name) for name in block.outputs]
    ):
        name = _NOT_IN_NAMES.sub(lambda match: ascii(match[0])[1:-1], name)
        while name in taken or not name:
            name = f"{name} ({kind})".lstrip()
        taken.add(name)
        variable = SubElement(variables, "ScalarVariable", name=name, valueReference=str(reference))
        variable.set("causality", "output" if kind == "output" else "input")
        numbers = {} if kind == "output" else {"start": starts[reference]}
        if kind == "parameter":
            place = block.varying[reference - len(block.pins)]
            numbers |= {"min": parameters.low[place], "max": parameters.high[place]}
        SubElement(variable, "Real", {key: repr(float(value)) for key, value in numbers.items()})


def _add_structure(structure: Element, block: Block) -> None:
    """The inputs that each output reads at once. A loop through any other is not algebraic."""
    direct = block.d.any(axis=(0, 1)) | block.first.any(axis=0)
    if block.nonlinear is not None:  # Its terms may take any input to a flux.
        direct[np.flatnonzero(block.contents.system.outputs.is_flux)] = True
    by_term = block.c[1:].any(axis=2) | block.d[1:].any(axis=(1, 3)) | block.first[1:].any(axis=2)
    weighted = by_term.T @ (block.exponents[:, list(block.varying)] != 0)
    reads = np.hstack([direct[:, 1 : 1 + len(block.pins)], weighted])
    reads, of_fields = np.vsplit(reads, [len(block.outputs)])
    reads[block.contents.system.is_max] = of_fields.any(axis=0)
    for tag in ("Outputs", "InitialUnknowns"):
        unknowns = SubElement(structure, tag)
        for index, row in enumerate(reads, reads.shape[1] + 1):
            dependencies = " ".join(map(str, np.flatnonzero(row) + 1))
            SubElement(unknowns, "Unknown", index=str(index), dependencies=dependencies)
