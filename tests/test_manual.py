"""Every example in the docstrings, the README and the manual."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import pytest

import alleejax as aj
from tests.support import ROOT

PAGES = [
    x
    for x in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if re.search("```(python|sh)", x.read_text("utf-8"))
]
MODULES = [
    x.name for x in pkgutil.walk_packages(aj.__path__, "alleejax.") if "__main__" not in x.name
]
SLOW_PAGES = (
    "README",
    "jax",
    "samplers",
    "wild-populations",
    "noise",
    "environments",
    "management",
    "structured",
)


def case(page):
    """These pages compute the most."""
    is_slow = page.stem in SLOW_PAGES
    return pytest.param(
        page, id=page.stem, marks=[pytest.mark.slow, pytest.mark.optimised] * is_slow
    )


@pytest.mark.parametrize("page", [*map(case, PAGES)])
def test_page(page, command, capsys):
    """A comment on the line after a `print` is what it prints."""
    names = {"__name__": "__main__"}
    for kind, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        if kind == "python":
            exec(code, names)
            printed = capsys.readouterr().out.splitlines()
            assert set(re.findall(r"^print.*\n# (.*)", code, re.MULTILINE)) <= set(printed)
            plt.close("all")
            continue
        for line, file in re.findall(r"alleejax ([^>\n]*)(?:> (.*))?", code):
            status, out, errors = command(line)
            assert status == 0, errors
            if file:
                Path(file).write_text(out)


@pytest.mark.slow
@pytest.mark.parametrize("floor", sorted({name.split(".")[1] for name in MODULES}))
def test_docstrings(floor):
    for name in (name for name in MODULES if name.split(".")[1] == floor):
        found = doctest.testmod(
            importlib.import_module(name), globs={"aj": aj, "jax": jax, "jnp": jnp}
        )
        assert not found.failed


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"::: alleejax\.(\S+)", (ROOT / "docs/api.md").read_text("utf-8")))
    inner = {f"{name}.{x}" for name in ("wkb", "plot") for x in getattr(aj, name).__all__}
    assert set(aj.__all__) - {"wkb", "plot"} | inner <= listed
