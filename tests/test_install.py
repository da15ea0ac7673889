"""The wheel, installed outside the checkout with nothing but what it declares."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
README = (ROOT / "README.md").read_text("utf-8")
EXAMPLE = "".join(re.findall(r"```python\n(.*?)```", README, re.DOTALL))
USE = f"""
import importlib.util, sys
import hji_core as hji, hji_support, pandas as pd

assert hji.__file__.startswith(sys.prefix) and hji_support.__file__.startswith(sys.prefix)
assert not any(map(importlib.util.find_spec, ["IPython", "sphinx", "sklearn", "dask"]))
graphs = hji.related_graphs(hji.erdos_renyi(10, 0.3, seed=0), rewirings=1, seed=0)
signals = hji.sample_signals(hji.polynomial_covariance(graphs, [1, 0.3]), 20_000, seed=0)
assert hji.solve(hji.polynomial_covariance(graphs, [1, 0.3])).converged
assert hji.compare(signals).p_value < 0.05
assert hji.solve([[[2, 1], [1, 2]]], solver="cvxpy", penalty=lambda S, P: S[0][0, 1]).converged
for name, table in zip(["rest", "task", "sleep"], signals):
    pd.DataFrame(table).add_prefix("node").to_csv(name + ".csv", index=False)
{EXAMPLE}
print(hji.edge_scores(graphs, result.graphs)["f_score"])
"""


def lend_requirements(distribution, packages):
    """Link in our copies of what `distribution` requires, which spares the test a download."""
    for requirement in map(Requirement, distribution.requires or []):
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            needed = metadata.distribution(requirement.name)
            names = {file.parts[0] for file in needed.files} - {"..", "__pycache__"}
            for name in names - set(os.listdir(packages)):
                (packages / name).symlink_to(needed.locate_file(name))
            lend_requirements(needed, packages)


def test_the_wheel_runs_the_readme_where_no_cache_can_be_written(tmp_path):
    source, env = tmp_path / "source", tmp_path / "env"
    source.mkdir()
    for name in ["pyproject.toml", "hji_core.py"]:
        shutil.copy(ROOT / name, source)
    package, caches = "book/hji_support", shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / package, source / package, ignore=caches)
    build = ["wheel", "--no-deps", "--no-build-isolation", "--no-index", "-w", tmp_path, source]
    subprocess.run([*PIP, *build], check=True)
    (wheel,) = tmp_path.glob("*.whl")

    venv.create(env, symlinks=True)
    python, packages = (
        env / "bin/python",
        Path(sysconfig.get_path("purelib", "venv", {"base": env})),
    )
    (declared,) = metadata.distributions(path=[str(wheel)])
    lend_requirements(declared, packages)
    install = ["--python", python, "install", "--no-index", "--no-compile", wheel]
    subprocess.run([*PIP, *install], check=True)

    # Root ignores permissions, but nobody can make a folder where a file stands.
    blocked = packages / "hji_support/convex/__pycache__"
    blocked.touch()
    caches = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    run = subprocess.run(
        [python, "-I", "-c", USE], cwd=env, env=os.environ | caches, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert "Set NUMBA_CACHE_DIR" in run.stderr
    assert float(run.stdout) > 0.8
    assert (env / "edges.csv").stat().st_size and (env / "graphs.png").stat().st_size
