"""scripts/gpu-check, on a node that has only what docs/install.md says."""

import json
import os
import subprocess
import sys
import sysconfig
import venv
from importlib.metadata import distribution
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.conftest import ROOT

ON_THE_NODE = ["torch", "lightning", "transformers", "scikit-learn", "pytest"]
LINES = (ROOT / "scripts/gpu-check-wheels.txt").read_text().splitlines()
GATHERED = [line for line in LINES if not line.startswith("#")]


def with_dependencies(names):
    found, unseen = set(), [Requirement(name) for name in names]
    while unseen:
        wanted = unseen.pop()
        if (entry := (canonicalize_name(wanted.name), *wanted.extras)) not in found:
            found.add(entry)
            for each in map(Requirement, distribution(wanted.name).requires or ()):
                extras = ({"extra": extra} for extra in ("", *wanted.extras))
                if not each.marker or any(map(each.marker.evaluate, extras)):
                    unseen.append(each)
    return {name for name, *_ in found}


def test_the_gathered_wheels_need_nothing_more():
    assert with_dependencies(GATHERED) <= {*GATHERED, *with_dependencies(ON_THE_NODE)}


@pytest.mark.slow
def test_it_runs_from_a_bare_checkout_and_writes_profiles(tmp_path):
    """The new environment links to those packages of this one, and neurofm is not among them."""
    venv.create(node := tmp_path / "node", symlinks=True)
    site = Path(sysconfig.get_path("purelib", vars={"base": node}))
    for each in map(distribution, {*GATHERED, *with_dependencies(ON_THE_NODE)}):
        for top in {file.parts[0] for file in each.files} - {"..", "__pycache__"}:
            if not (site / top).exists():
                (site / top).symlink_to(each.locate_file(top))
    (checkout := tmp_path / "checkout").mkdir()
    for name in "neurofm configs checkpoints benchmarks tests pyproject.toml".split():  # noqa: SIM905
        (checkout / name).symlink_to(ROOT / name)
    (checkout / "scripts").mkdir()
    (script := checkout / "scripts/gpu-check").symlink_to(ROOT / "scripts/gpu-check")

    env = os.environ | {"PYTHON": str(node / "bin" / Path(sys.executable).name)}
    env |= {"OUT": str(out := tmp_path / "out"), "CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run([script, "--collect-only"], env=env, text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "test_a_step_never_waits_for_the_device" in (out / "tests.txt").read_text()
    *models, last = map(json.loads, (out / "speeds.jsonl").read_text().splitlines())
    assert len(models) == 2
    for each in models:
        assert 0 < each["share_of_peak_flops"] < 1
        assert "aten::" in (out / f"{each['model']}.txt").read_text()
    assert last["memory_share"] < 1
