"""Keeps compiled programs on disk, since compiling takes most of the time of a short command."""

import os
from pathlib import Path

import jax


def use_compilation_cache() -> None:
    """Turn on JAX's persistent cache. JAX's own variables move it or switch it off."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = _own_folder()
        if folder is None:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    # JAX would keep only what took a second to compile, and a run is many smaller programs.
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _own_folder() -> Path | None:
    """Private, since what is in it gets run. ``None`` where there is nowhere to write."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jspsa"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
