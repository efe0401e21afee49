"""The manual's code runs, and the package keeps its shape."""

import ast
import collections
import graphlib
import json
import re
import subprocess
from pathlib import Path

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest

import jaxprox as jp
from jaxprox.runtime.profile import enable_x64

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
LAYERS = [
    "core",
    "runtime",
    "qp",
    "losses penalties",
    "convex",
    "solvers",
    "engine",
    "subsets",
    "paths starts",
    "validation",
]

matplotlib.use("Agg")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.whole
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


def test_the_api_page_has_each_public_name_once():
    listed = re.findall(r"^::: jaxprox\.(\w+)$", (ROOT / "docs" / "api.md").read_text(), re.M)
    assert sorted(listed) == sorted({*jp.__all__, "plot", "sklearn"})


def test_imports_point_one_way():
    def height(name):
        found = [level for level, names in enumerate(LAYERS) if name in names.split()]
        return found[0] if found else len(LAYERS)

    for file in (ROOT / "jaxprox").rglob("*.py"):
        own = file.relative_to(ROOT / "jaxprox").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxprox."):
                assert height(node.module.split(".")[1]) <= height(own), (file, node.module)


def sources():
    for file in (ROOT / "jaxprox").rglob("*.py"):
        yield (
            file.relative_to(ROOT).with_suffix("").parts,
            list(ast.walk(ast.parse(file.read_text()))),
        )


def test_no_files_import_each_other():
    imports = {
        ".".join(parts): [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        for parts, nodes in sources()
    }
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("jaxprox.penalties.base") < order.index("jaxprox.penalties.combining.sums")


def test_no_room_uses_the_private_names_of_another():
    defined, used = collections.defaultdict(set), set()
    for (_, room, *_), nodes in sources():
        for node in nodes:
            name = getattr(node, "attr", None) or getattr(node, "id", getattr(node, "name", None))
            if isinstance(node, ast.FunctionDef) or isinstance(getattr(node, "ctx", 0), ast.Store):
                defined[name].add(room)
            elif isinstance(node, ast.Attribute | ast.alias) and re.match("_[a-zA-Z]", name):
                used.add((room, name))
    assert not [(room, name) for room, name in used if defined[name] and room not in defined[name]]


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
    assert commands[0][-2:] == [f"jax=={jax.__version__}", Path("jaxprox-1.whl")]
