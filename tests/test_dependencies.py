import re
import sys
import tomllib

from support import ROOT


def test_every_library_that_ttgc_imports_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    requirements = project["dependencies"] + project["optional-dependencies"]["control"]
    declared = {re.match(r"[\w-]+", requirement)[0] for requirement in requirements}
    lines = (line for file in (ROOT / "ttgc").rglob("*.py") for line in file.read_text().splitlines())
    imported = {match[1] for line in lines if (match := re.match(r"(?:from|import) (\w+)", line))}
    assert imported - {"ttgc", *sys.stdlib_module_names} <= declared
