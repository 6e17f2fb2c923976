"""Sphinx settings. The build needs no network."""

import re
from typing import Any

import mmlearn

project = "mmlearn"
copyright = "the mmlearn developers"
release = mmlearn.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
# The tables under benchmarks/ are included by benchmarks.rst, and are no pages of their own.
exclude_patterns = ["_build", "_templates", "benchmarks/*"]
default_role = "literal"
html_theme = "furo"
html_title = "mmlearn"

autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples/gallery",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
}


def escape_attribute_names(
    _app: Any, _what: str, _name: str, _object: Any, _options: Any, lines: list[str]
) -> None:
    """In a shape such as (n_iter_ + 1,), reStructuredText would read the name as a link."""
    for index, line in enumerate(lines):
        parts = re.split(r"(`+[^`]*`+)", line)
        if not line.lstrip().startswith((">>>", "...")):
            parts[::2] = [
                re.sub(r"(?<=[( ])(n_\w+)_(?=[ ,)])", r"\1\\_", part) for part in parts[::2]
            ]
        lines[index] = "".join(parts)


def unlink_scikit_learn(_app: Any, _env: Any, node: Any, text: Any) -> Any:
    """Inherited docstrings point into scikit-learn's manual, which an offline build cannot see."""
    return text if "docstring of sklearn." in (node.source or "") else None


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", escape_attribute_names)
    app.connect("missing-reference", unlink_scikit_learn)
