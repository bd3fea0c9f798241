"""Build with: sphinx-build -W docs docs/_build/html."""

import re
import shutil
from pathlib import Path

import miwols
from miwols._checks.catalogue import TOPICS, checks
from miwols._presentation.references import REFERENCES

project = "miwols"
author = "the miwols developers"
copyright = f"2026, {author}"
release = miwols.__version__

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
# The site carries its own MathJax, so the equations need no network.
extensions += ["sphinx.ext.mathjax", "sphinx-mathjax-offline"]
myst_enable_extensions = ["dollarmath"]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates", "jupyter_execute", "**/.ipynb_checkpoints"]
default_role = "py:obj"

# Sphinx reads only below this folder. The notebooks carry their own outputs.
_here = Path(__file__).parent
shutil.copytree(_here.parent / "notebooks", _here / "notebooks", dirs_exist_ok=True)
nb_execution_mode = "off"
nb_merge_streams = True


def _write_works(path):
    """Write the bibliography's entries, so that :ref: to a work's key cites it."""
    text = ""
    for key, work in REFERENCES.items():
        full = re.sub(r"doi:(\S+)", r"`doi:\1 <https://doi.org/\1>`__", work.full)
        text += f".. _{key}:\n\n{work.short}\n   {full}\n\n"
    path.parent.mkdir(exist_ok=True)
    path.write_text(text, encoding="utf-8")


def _write_codes(path):
    """Write an entry for each check, so that :ref: to ``code-NAME`` links to it."""
    text = ""
    for topic, heading in TOPICS.items():
        text += f"{heading}\n{'-' * len(heading)}\n\n"
        for code, check in checks().items():
            if check.topic != topic:
                continue
            text += f".. _code-{code}:\n\n{code}\n{'~' * len(code)}\n\n"
            text += f"``{check.severity.name.lower()}``. {check.meaning}\n\n"
            parts = {"Why it matters": check.why, "What to do": check.advice}
            text += "".join(f"**{k}.** {v}\n\n" for k, v in parts.items() if v)
    path.write_text(text, encoding="utf-8")


_write_works(_here / "generated" / "works.txt")
_write_codes(_here / "generated" / "codes.txt")

autodoc_typehints = "none"
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = "miwols"
html_static_path = ["_static"]
html_css_files = ["tables.css"]
html_show_sourcelink = False
html_theme_options = {"navigation_depth": 2}
