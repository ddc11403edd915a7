"""The file format behind checkpoints and studies: a zip of NumPy arrays and one JSON header."""

import contextlib
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.structs import PyTree

_HEADER = "header.json"
# jspsa compresses nothing, so its own files unpack to their size. These allow for one that has
# been compressed since. JSON takes many times its length once it is read.
_MOST_GROWTH = 4
_MOST_UNPACKED_BYTES = 2**28
_MOST_HEADER_BYTES = 2**24


class _TooLargeError(Exception):
    pass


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


def remove_leftovers(folder: Path, pattern: str, older_than: float = math.inf) -> None:
    """Remove what killed saves have left, for the files whose names match ``pattern``."""
    for temporary in folder.glob(f".{pattern}.{'[0-9a-f]' * 8}.tmp"):
        with contextlib.suppress(OSError):
            if temporary.stat().st_mtime < older_than:
                temporary.unlink()


def read_archive(path: str | os.PathLike[str], kind: str, version: int) -> PyTree:
    """The content of a file of this ``kind``, whose format is ``version`` or older."""
    return read_with_version(path, kind, version)[0]


def read_with_version(path: str | os.PathLike[str], kind: str, version: int) -> tuple[PyTree, int]:
    """Like :func:`read_archive`, with the file's own format version."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _check_size(archive, os.fstat(file.fileno()).st_size)
                header = json.loads(_read_header(archive))
                found_kind, found_version = header["kind"], int(header["format_version"])
                if found_kind == kind and found_version <= version:
                    if archive.testzip() is not None:
                        raise zipfile.BadZipFile("a checksum is wrong")
                    return _decode(header["content"], _Arrays(archive)), found_version
        except _TooLargeError as error:
            raise ValueError(
                f"{path} would unpack to {error}. It was left as it is. If you trust it, store "
                "its members again without compression."
            ) from None
        except _DAMAGE as error:
            raise _damaged(path, kind, error) from error
    if found_kind != kind:
        raise ValueError(f"{path} is a jspsa {found_kind}, not a {kind}. Use another path.")
    raise ValueError(
        f"{path} has format version {found_version}, but this jspsa reads up to {version}. "
        "Upgrade jspsa."
    )


@contextlib.contextmanager
def reading(path: str | os.PathLike[str], kind: str) -> Iterator[None]:
    """Blame the file if its content lacks what the code inside looks for."""
    try:
        yield
    except (AttributeError, LookupError, TypeError) as error:
        raise _damaged(path, kind, error) from error


def _damaged(path: str | os.PathLike[str], kind: str, error: Exception) -> ValueError:
    return ValueError(
        f"{path} is damaged, or is not a jspsa {kind} ({error}). It was left as it is. "
        "Restore it from a copy, or use another path."
    )


def _read_header(archive: zipfile.ZipFile) -> bytes:
    with archive.open(_HEADER) as member:  # Without a size, zipfile inflates a gigabyte at a time.
        return member.read(archive.getinfo(_HEADER).file_size)


def _check_size(archive: zipfile.ZipFile, packed: int) -> None:
    """Reading stops at the size that a member declares, so those sizes can be believed."""
    total = sum(member.file_size for member in archive.infolist())
    for size, limit in (
        (total, max(_MOST_UNPACKED_BYTES, _MOST_GROWTH * packed)),
        (archive.getinfo(_HEADER).file_size, max(_MOST_HEADER_BYTES, packed)),
    ):
        if size > limit:
            raise _TooLargeError(f"{size:,} bytes where the limit for its size is {limit:,}")
    # Other schemes inflate a block whole, whatever it declares.
    if {m.compress_type for m in archive.infolist()} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise ValueError("it is compressed in an unknown way")


class _Arrays:
    """Reads each array once, and only if it is as large as it says."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self._unread = archive, set(archive.namelist())

    def read(self, name: str) -> np.ndarray:
        if name not in self._unread:
            raise ValueError(f"{name} is missing, or is used twice")
        self._unread.remove(name)
        with self._archive.open(name) as member:
            is_first = np.lib.format.read_magic(member) == (1, 0)
            formats = np.lib.format
            header = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
            shape, _, dtype = header(member)
            if math.prod(shape) * max(dtype.itemsize, 1) > self._archive.getinfo(name).file_size:
                raise ValueError(f"{name} is shorter than its shape {shape}")
            member.seek(0)
            return formats.read_array(member, allow_pickle=False)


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


def _decode(node: Any, arrays: _Arrays) -> PyTree:
    if not isinstance(node, dict):
        return node
    if "array" in node:
        array = arrays.read(f"{node['array']}.npy")
        return array.astype(jnp.bfloat16) if node["dtype"] == "bfloat16" else array
    if "dict" in node:
        return {_decode(key, arrays): _decode(item, arrays) for key, item in node["dict"]}
    if "list" in node:
        return [_decode(child, arrays) for child in node["list"]]
    return tuple(_decode(child, arrays) for child in node["tuple"])
