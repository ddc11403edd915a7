"""Whose code a file, a module or a class is: JAX's, Python's, a library's or the user's."""

import enum
import functools
import os
import sys
import sysconfig
from typing import Any

import jax
import jaxlib


class Author(enum.Enum):
    JAX = enum.auto()
    PYTHON = enum.auto()
    LIBRARY = enum.auto()
    USER = enum.auto()


def _folder(path: str) -> str:
    return os.path.dirname(path) + os.sep


_JAX_FOLDERS = (_folder(jax.__file__), _folder(jaxlib.__file__))
_PYTHON_FOLDERS = (sysconfig.get_path("stdlib") + os.sep, "<frozen")


@functools.lru_cache(maxsize=4096)
def author_of_file(path: str) -> Author:
    if path.startswith(_JAX_FOLDERS):
        return Author.JAX
    if path.startswith(_folder(__file__)) or "site-packages" in path or "dist-packages" in path:
        return Author.LIBRARY
    return Author.PYTHON if path.startswith(_PYTHON_FOLDERS) else Author.USER


def author_of_module(module: Any) -> Author:
    attributes = getattr(module, "__dict__", {})
    if attributes.get("__name__") in sys.builtin_module_names:
        return Author.PYTHON
    return author_of_file(attributes.get("__file__") or "")


def author_of_class(kind: type) -> Author:
    return author_of_module(sys.modules.get(str(kind.__module__)))
