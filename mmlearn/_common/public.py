"""Give public objects their public address."""

import sys


def publish(package: str) -> None:
    """Make the classes that a package exports pickle under its name, so that files may move."""
    module = sys.modules[package]
    for name in module.__all__:
        if isinstance(exported := getattr(module, name), type):
            exported.__module__ = package
