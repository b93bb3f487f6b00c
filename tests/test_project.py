"""The layers, and the examples in the manual."""

import ast
import graphlib
import re

import pytest
from support import ROOT

from hpcdual.config.loading import load_config
from hpcdual.config.schema import Config
from hpcdual.system.settings import Section

LAYERS = [
    "errors native kernels geometry io parallel system",
    "footprints samplets operators solvers",
    "model fitting surface bases studies",
    "api config tasks report cli __main__",
]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def imports():
    """For each module, the modules that it imports: also inside functions, and for types."""
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "hpcdual").rglob("*.py")
    }
    graph = {module: set() for module in modules}
    for module, path in modules.items():
        pending = [ast.parse(path.read_text())]
        while pending:
            node = pending.pop()
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in modules else node.module for name in names}
            elif not (module == "hpcdual" and isinstance(node, ast.If)):  # Its names load on first use.
                pending += ast.iter_child_nodes(node)
    return graph


def folder(module):
    return f"{module}.".split(".")[1]


def test_no_module_lies_loose():
    loose = {path.stem for path in (ROOT / "hpcdual").glob("*.py")}
    assert loose == {"__init__", "__main__", "cli", "errors"}


def test_imports_run_down_the_layers():
    layer = {name: number for number, names in enumerate(LAYERS) for name in names.split()} | {"": 0}
    for module, imported in imports().items():
        for name in imported:
            package = name.split(".")[0]
            assert package != "hpcdual" or layer[folder(name)] <= layer[folder(module)], (module, name)
            assert package != "mpi4py" or folder(module) == "parallel", module


@pytest.mark.parametrize("unit", [str, folder], ids=["modules", "folders"])
def test_imports_form_no_cycle(unit):
    sorter = graphlib.TopologicalSorter()
    for module, imported in imports().items():
        sorter.add(
            unit(module), *{unit(name) for name in imported if name.startswith("hpcdual")} - {unit(module)}
        )
    assert len(list(sorter.static_order())) > 15


def test_no_module_reaches_into_the_private_members_of_another():
    for path in set(ROOT.glob("hpcdual/**/*.py")) - set(
        ROOT.glob("hpcdual/native/*.py")
    ):  # That wraps Numba.
        text = path.read_text()
        for name in set(re.findall(r"(?<!\bself)(?<!\bcls)\.(_[a-z]\w*)", text)) - {
            "_replace",
            "_asdict",
            "_fields",
            "_exit",
        }:
            assert re.search(rf"(self\.|def |\n +){name}\b", text), f"{path} uses {name}"


def test_the_architecture_page_names_every_folder():
    text = (ROOT / "docs" / "architecture.md").read_text()
    rows = re.findall(r"(?m)^\| (?:Ground|Methods|Model|Front) \| `(\w+)/`", text)
    assert sorted(rows) == sorted(path.parent.name for path in ROOT.glob("hpcdual/*/__init__.py"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    for config in re.findall(r"```yaml\n(.*?)```", text, re.DOTALL):
        (tmp_path / "example.yaml").write_text(config)
        load_config(tmp_path / "example.yaml")
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_manual_names_every_key():
    text = "".join(page.read_text() for page in PAGES)
    sections = [
        kind
        for kind in Section.__subclasses__()
        if kind.__module__.startswith(("hpcdual.system.settings", "hpcdual.config."))
    ]
    assert not [
        key
        for kind in (*sections, Config)
        for key in kind.model_fields
        if not re.search(rf"[`.{{ ]{key}[`.:]", text)
    ]
