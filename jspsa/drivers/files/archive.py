"""The file format behind checkpoints and studies: a zip of NumPy arrays and one JSON header."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._structs import PyTree

_HEADER = "header.json"


def check_writable(path: str | os.PathLike[str]) -> Path:
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Name a file.")
    return path


def write_archive(path: str | os.PathLike[str], kind: str, version: int, content: PyTree) -> None:
    """Replace ``path`` in one move, so that a crash leaves the old file or the new one."""
    path = check_writable(path)
    arrays: list[np.ndarray] = []
    header = {"kind": kind, "format_version": version, "content": _encode(content, arrays)}
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_HEADER, json.dumps(header))
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def read_archive(path: str | os.PathLike[str], kind: str, version: int) -> PyTree:
    """The content of a file of this ``kind``, whose format is ``version`` or older."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                found_kind, found_version = header["kind"], int(header["format_version"])
                if found_kind == kind and found_version <= version:
                    if archive.testzip() is not None:
                        raise zipfile.BadZipFile("a checksum is wrong")
                    return _decode(header["content"], archive)
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is damaged, or is not a jspsa {kind} ({error}). It was left as it is. "
                "Restore it from a copy, or use another path."
            ) from error
    if found_kind != kind:
        raise ValueError(f"{path} is a jspsa {found_kind}, not a {kind}. Use another path.")
    raise ValueError(
        f"{path} has format version {found_version}, but this jspsa reads up to {version}. "
        "Upgrade jspsa."
    )


_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    NotImplementedError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def _encode(node: PyTree, arrays: list[np.ndarray]) -> Any:
    """JSON for a tree. Nodes other than dicts, lists and tuples become dicts of their children."""
    if node is None or isinstance(node, bool | int | float | str):
        return node
    if isinstance(node, np.ndarray | np.generic | jax.Array):
        array = np.asarray(node)
        # NumPy's format has no bfloat16; float32 holds it exactly.
        arrays.append(array.astype(np.float32) if array.dtype == jnp.bfloat16 else array)
        return {"array": len(arrays) - 1, "dtype": array.dtype.name}
    if type(node) in (list, tuple):
        return {type(node).__name__: [_encode(child, arrays) for child in node]}
    if not isinstance(node, dict):
        children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
        if any(not path for path, _ in children):
            raise TypeError(f"Cannot save a {type(node).__name__}.")
        node = {jax.tree_util.keystr(path, simple=True): child for path, child in children}
    return {"dict": [[_encode(key, arrays), _encode(item, arrays)] for key, item in node.items()]}


def _decode(node: Any, archive: zipfile.ZipFile) -> PyTree:
    if not isinstance(node, dict):
        return node
    if "array" in node:
        with archive.open(f"{node['array']}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
        return array.astype(jnp.bfloat16) if node["dtype"] == "bfloat16" else array
    if "dict" in node:
        return {_decode(key, archive): _decode(item, archive) for key, item in node["dict"]}
    if "list" in node:
        return [_decode(child, archive) for child in node["list"]]
    return tuple(_decode(child, archive) for child in node["tuple"])
