import ast
import inspect

from support import ROOT

import jaxis

LAYERS = [
    *("core", "distributions", "targets", "problems", "diagnostics", "engine", "results", "weighted"),
    *("estimators", "comparison", "tuning", "solver", "storage", "plot", "gallery", "__init__", "__main__"),
]


def test_imports_point_one_way():
    for path in (ROOT / "jaxis").rglob("*.py"):
        own = path.relative_to(ROOT / "jaxis").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for package, *rest in ((prefix + alias.name).split(".") for alias in node.names):
                    layer = rest[0] if rest else "__init__"
                    assert package != "jaxis" or LAYERS.index(layer) <= LAYERS.index(own), f"{path} imports {layer}"


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (jaxis, jaxis.plot, jaxis.gallery):
        for name in module.__all__:
            assert inspect.getdoc(getattr(module, name)) and name in reference, name
