"""The code in the README and the manual runs, and the manual matches the package."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from support import cases, launch
from support.launch import blocks

PAGES = [launch.ROOT / "README.md", *sorted((launch.ROOT / "docs").glob("*.md"))]


@pytest.mark.launches
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_readme_script(tmp_path, ranks):
    (script,) = blocks(PAGES[0])
    (tmp_path / "script.py").write_text(script)
    value, bound = map(float, launch.run("script.py", ranks=ranks, cwd=tmp_path).stdout.split()[:2])
    # The series solution for the bar that this plate amounts to.
    assert value == pytest.approx(296.9963, abs=2e-3)
    assert bound <= 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES[1:] if blocks(page)], ids=lambda page: page.name
)
def test_the_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)  # One example replaces it.
    if not cases.LOOP_PREFIX and "petsc_options_prefix" in page.read_text():
        pytest.skip("its time loop is written for DOLFINx 0.10 and later")
    names = {}
    for block in blocks(PAGES[0]) + blocks(page):
        exec(compile(block, page.name, "exec"), names)
    assert names["model"].rank > 0
    for commands in blocks(page, "sh"):
        script = f'ltmor() {{ "{sys.executable}" -m ltmor_dolfinx "$@"; }}\n{commands}'
        paths = os.pathsep.join([str(launch.ROOT), os.environ.get("PYTHONPATH", "")])
        subprocess.run(
            ["sh", "-ec", script], check=True, timeout=60, env=os.environ | {"PYTHONPATH": paths}
        )
        assert Path("out.csv").read_text().startswith("time,sensor\n0,293.15\n")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
            ]


def test_the_api_reference_is_current():
    reference = runpy.run_path(str(launch.ROOT / "tools" / "api_reference.py"))["reference"]
    assert (launch.ROOT / "docs" / "api.md").read_text() == reference(), "run make docs"


def test_the_page_on_the_power_module_quotes_its_demo():
    demo = (launch.ROOT / "demos" / "power_module.py").read_text().splitlines()
    quoted = "".join(blocks(launch.ROOT / "docs" / "power-module.md", "py")).splitlines()
    assert len(quoted) > 15 and set(quoted) <= set(demo)
