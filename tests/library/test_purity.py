"""The library does no I/O."""

import ast

from helpers import ROOT

OUTSIDE = {
    "pslb_adapters",
    "os",
    "io",
    "pathlib",
    "socket",
    "threading",
    "time",
    "asyncio",
    "sqlite3",
    "subprocess",
    "logging",
    "pickle",
}


def test_the_library_imports_no_adapter_and_nothing_that_touches_the_outside():
    imported = set()
    for path in (ROOT / "pslb_stream").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
            elif isinstance(node, ast.Attribute):
                assert node.attr not in ("utcnow", "today"), path
                assert ast.unparse(node) != "datetime.now", path
    assert "numpy" in imported
    assert imported & OUTSIDE == set()
