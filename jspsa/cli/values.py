"""Reads the words of a command line as numbers and methods."""

import argparse
import ast
import contextlib
import inspect
import re
from collections.abc import Sequence
from typing import Any

from jspsa._core.checks import check_choice
from jspsa.arguments.options import resolve_factory
from jspsa.cli.user_code import UserCode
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


def read_methods(words: Sequence[str], code: UserCode | None = None) -> dict[str, Method]:
    """Methods by label, from ``spsa``, ``spsa:a=0.5,c=1``, ``spsa,fdsa`` and ``file.py:name``."""
    # A comma starts a new method unless an option's name and its `=` follow.
    texts = [text.strip() for word in words for text in re.split(r",(?!\s*\w+=)", word)]
    for text in texts:
        if texts.count(text) > 1:
            raise ValueError(f"The method {text} is listed twice.")
    code = code or UserCode()
    return {text: _read_method(text, code) for text in texts}


def _read_method(text: str, code: UserCode) -> Method:
    if own := re.fullmatch(r"(.*\.py(?::[^:]*)?)(?::(.*))?", text):
        name, listed = own.groups()
        factory, _ = code.load(name, "method")
    else:
        name, _, listed = text.partition(":")
        if "=" in name:
            raise ValueError(f"Write a method's options like spsa:a=0.5,c=1, not {text}.")
        factory = resolve_factory(name.replace("-", "_"))
    if isinstance(factory, Method):
        if listed:
            raise ValueError(
                f"{name} is a finished method. To give it options, make it a function."
            )
        return factory
    method = factory(**_read_options(text, name, listed, factory))
    if not isinstance(method, Method):
        raise TypeError(f"{name} must return a method, but returned {type(method).__name__}.")
    return method


def _read_options(text: str, name: str, listed: str | None, factory: Any) -> dict[str, Any]:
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
    return options
