"""The file of a study: its fields by name, and the order of the parameters' leaves."""

import glob
import os
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jspsa._core.archive import read_archive, remove_leftovers, write_archive
from jspsa._core.structs import PyTree

_KIND = "study"
#: 2 added ``host_reason``, and the statuses after ``RUNNING``. 3 added ``NO_STEP``.
_FORMAT_VERSION = 3


def write_study(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    order = [_names(leaf_path) for leaf_path, _ in jax.tree.leaves_with_path(fields["x"])]
    started, path = time.time(), Path(path)
    write_archive(path, _KIND, _FORMAT_VERSION, fields | {"leaf_order": order})
    # No lock keeps other writers out, so a file that one is still writing must stay.
    remove_leftovers(path.parent, glob.escape(path.name), older_than=started)


def read_study(path: str | os.PathLike[str], like: PyTree) -> dict[str, Any]:
    """The fields, with the parameters in the containers of ``like`` unless that is ``None``."""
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

    if content["history"] is not None:
        content["history"]["x"] = restructure(content["history"]["x"])
    return content | {name: restructure(content[name]) for name in ("x", "x0")}


def _names(leaf_path: tuple[object, ...]) -> str:
    return jax.tree_util.keystr(leaf_path, simple=True, separator="/")
