"""Imports point only up the table in docs/architecture.md."""

import ast
import re

from tests.helpers import ROOT


def test_imports_run_one_way():
    table = (ROOT / "docs" / "architecture.md").read_text().split("## ")[0]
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
