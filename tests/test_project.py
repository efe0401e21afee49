"""The manual's code runs, and the package keeps its shape."""

import ast
import json
import re
import subprocess
from pathlib import Path

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest

from jaxprox.runtime.profile import enable_x64

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
LAYERS = [
    "core",
    "runtime",
    "qp",
    "losses penalties",
    "solvers",
    "engine",
    "subsets",
    "paths starts",
    "validation",
]

matplotlib.use("Agg")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name != "README.md"))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_the_code_on_a_page_runs_with_jax_as_it_comes(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with enable_x64(False), jax.numpy_rank_promotion("allow"):
        exec("\n".join(blocks(page, "python")), {"__name__": "manual"})
    plt.close("all")


def test_ci_runs_every_shell_block():
    commands = [block.strip() for page in PAGES for block in blocks(page, "sh")]
    assert len(commands) == 2
    script = (ROOT / ".ci" / "run").read_text().splitlines()
    assert all(f"{command} || exit" in script for command in commands)


def test_imports_point_one_way():
    def height(name):
        found = [level for level, names in enumerate(LAYERS) if name in names.split()]
        return found[0] if found else len(LAYERS)

    for file in (ROOT / "jaxprox").rglob("*.py"):
        own = file.relative_to(ROOT / "jaxprox").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxprox."):
                assert height(node.module.split(".")[1]) <= height(own), (file, node.module)


@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.name)
def test_a_notebook_is_small_and_shows_its_plots(file):
    text = file.read_text()
    assert "image/png" in text and len(text) < 200_000
    assert not re.search(r"/(home|tmp|root|usr)/|site-packages", re.sub(r'"image/png.*', "", text))


@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.name)
def test_a_first_cell_outside_a_checkout(file, tmp_path, monkeypatch):
    cell, commands = "".join(json.loads(file.read_text())["cells"][0]["source"]), []

    def run(command, **_):
        commands.append(command)
        return subprocess.CompletedProcess(command, 0, b"GPU 0: a mock")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: name != "jaxprox")
    monkeypatch.setattr("shutil.which", lambda name: name)
    monkeypatch.setattr("subprocess.run", run)
    monkeypatch.setattr("jax.devices", lambda: jax.local_devices(backend="cpu"))
    with pytest.raises(RuntimeError, match="Set SOURCE, or upload"):
        exec(cell, {})
    Path("jaxprox-1.whl").touch()
    with pytest.warns(UserWarning, match="does not use the GPU"):
        exec(cell, {})
    assert commands[0][-1] == Path("jaxprox-1.whl")
