"""Studies on disk."""

import dataclasses
import os

import jax
import numpy as np

from jspsa._structs import PyTree
from jspsa.drivers.files.archive import read_archive, write_archive
from jspsa.drivers.results import History, Info, Study

_KIND = "study"
_FORMAT_VERSION = 1


def save_study(study: Study, path: str | os.PathLike[str]) -> None:
    content = {field.name: getattr(study, field.name) for field in dataclasses.fields(study)}
    leaf_paths, _ = jax.tree.flatten_with_path(study.x)
    content["leaf_order"] = [_names(leaf_path) for leaf_path, _ in leaf_paths]
    write_archive(path, _KIND, _FORMAT_VERSION, content)


def load_study(path: str | os.PathLike[str], *, like: PyTree = None) -> Study:
    """Read what :meth:`Study.save` wrote. Arrays come back as NumPy's, and no code is run.

    Args:
        path: The file.
        like: Parameters whose structure ``x`` should take. Dicts, lists and tuples need none;
            without it, other containers (named tuples, modules) come back as dicts.
    """
    content = read_archive(path, _KIND, _FORMAT_VERSION)
    order = content.pop("leaf_order")

    def restructure(tree: PyTree) -> PyTree:
        if like is None:
            return tree
        wanted, structure = jax.tree.flatten_with_path(like)
        if [_names(leaf_path) for leaf_path, _ in wanted] != order:
            raise ValueError(f"`like` does not match the parameters in {path}, which are {order}.")
        found = {_names(p): leaf for p, leaf in jax.tree.flatten_with_path(tree)[0]}
        return jax.tree.unflatten(structure, [np.asarray(found[name]) for name in order])

    history = content["history"]
    if history is not None:
        history = History(**history | {"x": restructure(history["x"])})
    return Study(
        **content
        | {
            "x": restructure(content["x"]),
            "x0": restructure(content["x0"]),
            "history": history,
            "info": Info(content["info"]),
        }
    )


def _names(leaf_path: tuple[object, ...]) -> str:
    return jax.tree_util.keystr(leaf_path, simple=True, separator="/")
