"""The layers, and the examples in the manual."""

import ast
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
    "api config tasks report cli __init__ __main__",
]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_imports_run_down_the_layers():
    layer = {name: number for number, names in enumerate(LAYERS) for name in names.split()}
    for path in (ROOT / "hpcdual").rglob("*.py"):
        own = path.relative_to(ROOT / "hpcdual").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    package, part, *_ = f"{getattr(node, 'module', '')}.{alias.name}.".lstrip(".").split(".")
                    assert package != "hpcdual" or layer.get(part, 0) <= layer[own], f"{path} imports {part}"
                    assert package != "mpi4py" or own == "parallel", path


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


def test_the_reference_names_every_key():
    text = (ROOT / "docs" / "config.md").read_text()
    sections = [
        kind
        for kind in Section.__subclasses__()
        if kind.__module__ in ("hpcdual.system.settings", "hpcdual.config.schema")
    ]
    assert not [
        key
        for kind in (*sections, Config)
        for key in kind.model_fields
        if not re.search(rf"[`.{{ ]{key}[`.:]", text)
    ]
