"""The package's shape: its subpackages, and imports that point only up the architecture table."""

import ast
import re
from graphlib import TopologicalSorter

from tests.helpers import ROOT


def test_imports_run_one_way():
    table = (ROOT / "docs" / "method" / "architecture.md").read_text().split("## ")[0]
    rows = [
        re.findall(r"`(\w+)/?`", line.split("|")[1])
        for line in table.splitlines()
        if line.startswith("| `")
    ]
    order = [name for row in rows for name in row]
    for path in (ROOT / "verykool").rglob("*.py"):
        room = path.relative_to(ROOT / "verykool").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if (
                isinstance(node, ast.ImportFrom)
                and node.module.startswith("verykool")
                and room[0] != "_"
            ):
                for used in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert order.index(used) <= order.index(room), f"{path} imports {used}"


def test_only_four_modules_lie_beside_the_folders():
    loose = {path.stem for path in (ROOT / "verykool").glob("*.py")}
    assert loose == {"__init__", "__main__", "errors", "version"}


def test_no_modules_import_each_other():
    """In a circle of any length. Imports within functions and for type checks count too."""
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "verykool").rglob("*.py")
    }
    imports = {name: set() for name in modules}
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imports[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                for alias in node.names:
                    inner = f"{node.module}.{alias.name}"
                    imports[name].add(inner if inner in modules else node.module)
    assert "verykool.report.page" in imports["verykool.cli.report"]  # a late import is seen
    TopologicalSorter(imports).prepare()  # raises CycleError, which names the modules
