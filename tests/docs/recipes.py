"""The Python blocks of the README and the docs, as runnable recipes."""

import re
import types
from pathlib import Path

ROOT = Path(__file__).parents[2]


def python_blocks(page):
    """Each block, with the heading that it stands under."""
    heading, pattern = "", r"^```(\w*)\n(.*?)^```|^(#+ [^\n]*)"
    for language, code, title in re.findall(pattern, page.read_text("utf-8"), re.M | re.S):
        heading = title or heading
        if language == "python":
            yield heading, code


def _read():
    """By heading. A block under a page's title is that page's set-up."""
    recipes = {}
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))):
        setup = ""
        for heading, code in python_blocks(page):
            name = heading.lstrip("# ")
            recipes[name] = recipes.get(name, setup) + code
            if heading.startswith("# "):
                setup = recipes[name]
    return recipes


RECIPES = _read()


def execute(name):
    module = types.ModuleType(__name__)
    exec(compile(RECIPES[name], name, "exec"), vars(module))
    return module
