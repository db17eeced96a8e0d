"""Running an FMU under FMPy."""

from contextlib import contextmanager

import numpy as np
import pytest


@pytest.fixture
def fmpy():
    return pytest.importorskip("fmpy", reason="FMPy is not installed")


@contextmanager
def instance(fmpy, path, start=0.0, **options):
    from fmpy.fmi2 import FMU2Slave

    description = fmpy.read_model_description(path)
    unit = FMU2Slave(
        guid=description.guid,
        unzipDirectory=fmpy.extract(path, path.with_suffix("")),
        modelIdentifier=description.coSimulation.modelIdentifier,
    )
    unit.instantiate(**options)
    unit.setupExperiment(startTime=start)
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    try:
        yield unit, {v.name: v.valueReference for v in description.modelVariables}
    finally:
        unit.freeInstance()


def by_fmpy(fmpy, path, times, signals, outputs):
    """With each signal and its slope at the start of each step."""
    from fmpy.validation import validate_fmu

    assert validate_fmu(str(path)) == []
    with instance(fmpy, path) as (unit, references):
        inputs, wanted = ([references[name] for name in names] for names in (signals, outputs))
        unit.setReal(inputs, [signal(0.0) for signal in signals.values()])
        rows = [unit.getReal(wanted)]
        for start, length in zip(times, np.diff(times), strict=False):
            early, late = (
                np.array([signal(start + share * length) for signal in signals.values()])
                for share in (0.25, 0.75)
            )
            unit.setReal(inputs, 1.5 * early - 0.5 * late)
            unit.setRealInputDerivatives(inputs, [1] * len(inputs), 2 * (late - early) / length)
            unit.doStep(start, length)
            rows.append(unit.getReal(wanted))
    return np.transpose(rows)
