"""What a release made public keeps working.

To record a release, run this file with that release on the path, and store what it prints.
"""

import dataclasses
import enum
import importlib
import inspect
import json

import pytest

MODULES = [
    f"jspsa{suffix}"
    for suffix in (
        *("", ".analysis", ".applications", ".estimators", ".gains", ".methods", ".methods.newton"),
        *(".interop", ".perturbations", ".problems", ".smoothing", ".transforms"),
    )
]


def parameters(function):
    """``name kind``, and ``=default`` for an optional one, in order."""

    def default(value):
        is_plain = value is None or isinstance(value, bool | int | float | str | tuple)
        return "" if value is inspect.Parameter.empty else f"={value!r}" if is_plain else "=..."

    found = inspect.signature(function).parameters.values()
    return [f"{each.name} {each.kind.name}{default(each.default)}" for each in found]


def is_ours(value):
    return getattr(value, "__module__", "").startswith("jspsa")


def describe(path, value):
    """A line for the name itself, and one for each public member of a class."""
    if not inspect.isclass(value):
        return {path: parameters(value) if inspect.isfunction(value) else []}
    if issubclass(value, enum.Enum):
        return {f"{path}.{member.name}={member.value}": [] for member in value}
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    names = [name for base in value.__mro__ if is_ours(base) for name in vars(base)]
    lines = {path: parameters(value)}
    for name in (*(field.name for field in fields), *names):
        member = getattr(value, name, None)
        if not name.startswith(("_", "set_")):  # scikit-learn adds its own set_* methods.
            lines[f"{path}.{name}"] = parameters(member) if inspect.isfunction(member) else []
    return lines


def public_api():
    lines = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            lines |= describe(f"{module.__name__}.{name}", getattr(module, name))
    return lines


def accepts_the_calls_of(new, old):
    """Positions keep their order, every parameter stays as it was, and new ones are optional."""
    # A parameter that was required may have gained a default.
    new = [each.partition("=")[0] if each.partition("=")[0] in old else each for each in new]
    positional = [each for each in old if "POSITIONAL" in each]
    added = [each for each in new if each not in old]
    return (
        new[: len(positional)] == positional
        and set(old) <= set(new)
        and all("=" in each or "VAR_" in each for each in added)
    )


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        (["x POSITIONAL_OR_KEYWORD", "b KEYWORD_ONLY=2", "a KEYWORD_ONLY=1"], True),
        (["x POSITIONAL_OR_KEYWORD", "a KEYWORD_ONLY=1", "b KEYWORD_ONLY"], False),
        (["x POSITIONAL_OR_KEYWORD", "a KEYWORD_ONLY=2"], False),
        (["y POSITIONAL_OR_KEYWORD=0", "x POSITIONAL_OR_KEYWORD", "a KEYWORD_ONLY=1"], False),
    ],
)
def test_only_optional_additions_count_as_compatible(new, accepted):
    assert accepts_the_calls_of(new, ["x POSITIONAL_OR_KEYWORD", "a KEYWORD_ONLY=1"]) == accepted


@pytest.mark.parametrize("release", ["0.1", "0.2", "0.3"])
def test_the_names_and_signatures_of_each_release_still_hold(stored_files, release):
    released = json.loads((stored_files / f"public-api-{release}.json").read_text())
    now = public_api()
    assert [name for name in released if name not in now] == []
    changed = {n: now[n] for n, old in released.items() if not accepts_the_calls_of(now[n], old)}
    assert changed == {}


if __name__ == "__main__":
    rows = [f"{json.dumps(name)}: {json.dumps(found)}" for name, found in public_api().items()]
    print("{", ",\n".join(rows), "}", sep="\n")
