"""The real BoolNet, where R and its package are installed."""

import shutil
import subprocess

import pytest


def run_boolnet(script, folder):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    if subprocess.run(["Rscript", "-e", "library(BoolNet)"], capture_output=True).returncode:
        pytest.skip("R's BoolNet is not installed")
    (folder / "script.R").write_text(f"library(BoolNet)\n{script}")
    return subprocess.check_output(["Rscript", "script.R"], cwd=folder, text=True)
