"""Reads the words of a command line as numbers, methods and the user's own functions."""

import argparse
import ast
import contextlib
import importlib.machinery
import importlib.util
import inspect
import re
import sys
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from jspsa._core.checks import check_choice
from jspsa.arguments.options import resolve_factory
from jspsa.methods import Method


def count(text: str) -> int:
    """A whole number of at least 1, such as ``500`` or ``1e4``."""
    with contextlib.suppress(ValueError):
        if float(text).is_integer() and float(text) >= 1:
            return int(float(text))
    raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, but got {text!r}")


def numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.strip("[]()").split(",") if word.strip()]
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be like 1.5 or 1,2,3, but got {text!r}") from None


def read_methods(words: Sequence[str]) -> dict[str, Method]:
    """Methods by label, from ``spsa``, ``spsa:a=0.5,c=1`` and ``spsa,fdsa``."""
    # A comma starts a new method unless an option's name and its `=` follow.
    texts = [text.strip() for word in words for text in re.split(r",(?!\s*\w+=)", word)]
    for text in texts:
        if texts.count(text) > 1:
            raise ValueError(f"The method {text} is listed twice.")
    return {text: _read_method(text) for text in texts}


def _read_method(text: str) -> Method:
    name, _, listed = text.partition(":")
    if "=" in name:
        raise ValueError(f"Write a method's options like spsa:a=0.5,c=1, not {text}.")
    factory = resolve_factory(name.replace("-", "_"))
    options: dict[str, Any] = {}
    for item in listed.split(",") if listed else ():
        option, _, value = (part.strip() for part in item.partition("="))
        check_choice(f"option of {name}", option, inspect.signature(factory).parameters)
        if not value or option in options:
            raise ValueError(f"Give `{option}` one value in {text}, like {option}=0.5.")
        try:
            options[option] = ast.literal_eval({"true": "True", "false": "False"}.get(value, value))
        except (ValueError, SyntaxError):
            options[option] = value
    return factory(**options)


class UserCode:
    """Runs each of the user's files once, with its folder on the import path, as Python would."""

    def __init__(self) -> None:
        self._modules: dict[Path, ModuleType] = {}

    def load(self, text: str) -> tuple[Any, ModuleType]:
        """The function that ``file.py:function`` names, and its module."""
        file, _, name = text.rpartition(":")
        if not file or not name.isidentifier():
            raise ValueError(f"Name a file and a function in it, like model.py:loss, not {text}.")
        path = Path(file).expanduser().resolve()
        if not path.is_file():
            raise FileNotFoundError(f"There is no file {file}.")
        if path not in self._modules:
            self._run(path)
        module = self._modules[path]
        functions = [key for key, value in vars(module).items() if callable(value)]
        check_choice(f"function in {file}", name, functions)
        return getattr(module, name), module

    def _run(self, path: Path) -> None:
        # Under a name of its own, a file called random.py does not replace that module.
        name = f"jspsa_user_file_{len(self._modules)}"
        loader = importlib.machinery.SourceFileLoader(name, str(path))
        spec = importlib.util.spec_from_loader(name, loader)
        assert spec is not None
        self._modules[path] = sys.modules[name] = module = importlib.util.module_from_spec(spec)
        sys.path.append(str(path.parent))
        try:
            loader.exec_module(module)
        except SyntaxError as error:
            raise ImportError(f"{path.name} is not valid Python: {error}.") from error

    @contextlib.contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Add the user's own line to an error that passed through it."""
        try:
            yield
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            own = [frame for frame in frames if Path(frame.filename) in self._modules]
            if own:
                error.add_note(f"(at line {own[-1].lineno} of {Path(own[-1].filename).name})")
            raise
