"""Loads functions and methods from the user's own files."""

import contextlib
import importlib.machinery
import importlib.util
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from jspsa._core.checks import check_choice
from jspsa.methods import Method


class UserCode:
    """Runs each of the user's files once, with its folder on the import path, as Python would."""

    def __init__(self) -> None:
        self._modules: dict[Path, ModuleType] = {}

    def load(self, text: str, kind: str = "function") -> tuple[Any, ModuleType]:
        """The function or method that ``file.py:name`` names, and its module."""
        file, _, name = text.rpartition(":")
        if not file or not name.isidentifier():
            example = "model.py:loss" if kind == "function" else "model.py:my_method"
            raise ValueError(f"Name a file and a {kind} in it, like {example}, not {text}.")
        path = Path(file).expanduser().resolve()
        if not path.is_file():
            raise FileNotFoundError(f"There is no file {file}.")
        if path not in self._modules:
            self._run(path)
        module = self._modules[path]
        names = [
            key
            for key, value in vars(module).items()
            if callable(value) or (kind == "method" and isinstance(value, Method))
        ]
        check_choice(f"{kind} in {file}", name, names)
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
