"""Sphinx settings. The build needs no network."""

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
