"""The layers are those in the diagram of docs/contributing.md."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "vip_stim"
DIAGRAM = re.search(r"```text\n(.*?)```", (ROOT / "docs/contributing.md").read_text("utf-8"), re.S)[
    1
]
DEPTH = {
    name.rstrip("/"): depth
    for depth, layer in enumerate(DIAGRAM.split("│"))
    for name in layer.split()[1:]
}
HANDS_OVER = {"_results", "_progress"}
MODULES = [p for p in sorted(PACKAGE.rglob("*.py")) if p.parent != PACKAGE or p.stem[:2] != "__"]


@pytest.mark.parametrize("path", MODULES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_imports_point_down_and_only_adapters_call_vip(path):
    parts = path.relative_to(PACKAGE).with_suffix("").parts
    text = path.read_text("utf-8")
    for node in ast.walk(ast.parse(text)):
        leaves_its_folder = isinstance(node, ast.ImportFrom) and node.level == len(parts)
        if leaves_its_folder and node.module and parts[0] not in HANDS_OVER:
            assert DEPTH[node.module.split(".")[0]] >= DEPTH[parts[0]], node.module
    assert "vip_hci" not in text or parts[0] == "_adapters"
    assert DEPTH[parts[0]] == 0 or not re.search(r"\bprint\(|\bopen\(|import pyplot", text)
