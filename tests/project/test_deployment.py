"""The demos, and as much of the Docker and conda files as runs without Docker and conda."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from support.launch import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
DOCKERFILE = (ROOT / "docker" / "Dockerfile").read_text()


def instruction(name):
    return re.findall(rf"^{name} (.*)", DOCKERFILE, re.MULTILINE)


@pytest.mark.slow
@pytest.mark.launches
@pytest.mark.timeout(600)
def test_the_images_command_runs_every_demo_on_two_ranks(tmp_path):
    (tmp_path / "dolfinx-complex-mode").write_text('export UNSET=$UNSET\necho "complex mode"\n')
    command = [
        part.replace("/opt/ltmor", str(ROOT))
        for name in ("ENTRYPOINT", "CMD")
        for part in json.loads(instruction(name)[0])
    ]
    environment = {
        "PATH": os.pathsep.join(
            [str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]]
        ),
        "PYTHONPATH": os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")]),
        "RANKS": "2",
        "MPIEXEC_TIMEOUT": "200",
    }
    done = subprocess.run(
        [*command, "--quick"],
        cwd=tmp_path,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=590,
    )
    assert done.returncode == 0, done.stderr
    assert "AccuracyWarning" not in done.stderr
    assert done.stdout.startswith("complex mode")

    def numbers(pattern):
        return [float(number) for number in re.search(pattern, done.stdout).groups()]

    assert numbers(r"rank \d+, error bound (\S+)")[0] <= 1e-6
    slow, fast = numbers(r"peak (\S+) C; with short cycles (\S+) C")
    assert slow > fast > 25
    assert numbers(r"held under (\S+) C within (\S+) K") == pytest.approx([80, 0], abs=0.2)
    assert numbers(r"stored (\S+) J") == pytest.approx([160], rel=0.01)
    hot, frozen = numbers(r"web reaches (\S+) C, or (\S+) C")
    assert 400 < frozen < hot < 739  # The gas is at 739 C.
    assert 4 / 1.5 < numbers(r"outlet at t = (\S+)")[0] < 4
    assert numbers(r"time lag (\S+) s.*proved: True") == pytest.approx([500], rel=5e-3)
    fitted, margins = numbers(r"fitted k = (\S+), h = (\S+)"), numbers(r"within (\S+) and (\S+),")
    for value, margin, truth in zip(fitted, margins, [2.4, 35], strict=True):
        assert abs(value - truth) < 1.5 * margin < 0.05 * truth
    assert numbers(r"Foster network, within (\S+)%")[0] < 1
    assert 5 < numbers(r"ripple (\S+) K")[0] < 30 and 120 < numbers(r"junction (\S+) C")[0] < 150
    # The wavelet's first lobe, 0.01 s before its peak, has come 1.33 m; and Euler's beam.
    assert numbers(r"heard at t = (\S+)")[0] == pytest.approx(0.035 + 1.33 / 343, abs=0.005)
    assert numbers(r"sways at (\S+) Hz") == pytest.approx([6.96], rel=0.1)
    first, peak = numbers(r"pressure rises from (\S+) to (\S+) kPa")
    assert 0 < first < peak < 100  # The Mandel-Cryer effect, under a load of 100 kPa.
    rule, best = numbers(r"M = 50 .* (\S+)\n.*POD .* (\S+)")
    assert best < rule < 2e-6
    pictures = {path.stem for path in (tmp_path / "results").glob("*.png")}
    demos = {path.stem for path in (ROOT / "demos").glob("*.py")} - {
        "finned_sink",
        "module_stack",
        "paper_problems",
        "paper_study",
    }
    assert pictures >= demos | {"study_cube", "study_square_sine_start_modes"}


def test_the_image_copies_what_the_install_needs():
    copied = [source for line in instruction("COPY") for source in line.split()[:-1]]
    assert all((ROOT / source).exists() for source in copied)
    assert {"pyproject.toml", PROJECT["readme"], "ltmor_dolfinx", "demos", "docker"} <= set(copied)
    version = re.search(r"==(\d+\.\d+\.\d+)", PROJECT["optional-dependencies"]["complex"][0])[1]
    assert instruction("FROM") == [f"dolfinx/dolfinx:v{version}"]


def test_the_conda_environment_has_every_dependency():
    *packages, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    names = {re.match(r"[\w-]+", package)[0] for package in packages}
    assert names >= {re.match(r"\w+", package)[0] for package in PROJECT["dependencies"]} | {
        "slepc4py"
    }
    assert {"fenics-dolfinx=0.11", "petsc=*=real*", "libblas=*=*openblas"} <= set(packages)
    assert pip == {"pip": ["-e ."]}
