"""Shares the replications of one study among the processes of ``jax.distributed``."""

import hashlib
import json
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jspsa._core.digests import digest
from jspsa._core.machine import default_platform
from jspsa._core.settings import applied, own_settings
from jspsa._core.structs import PyTree
from jspsa.run.setup import Setup


def share_out(
    count: int, devices: Sequence[Any] | None, of_start: Any
) -> tuple[list[Any], list[np.ndarray]]:
    """This process's devices, and the lanes of each process that takes part."""
    if devices is None:
        chosen = of_start or jax.default_device.value
        devices = [chosen] if isinstance(chosen, jax.Device) else jax.devices(default_platform())
    is_list = isinstance(devices, list | tuple) and len(devices) > 0
    if not is_list or not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError(f"`devices` must be a list like jax.devices(), but got {devices!r}.")
    processes = {device.process_index for device in devices}
    if processes == {jax.process_index()}:
        return list(devices), [np.arange(count)]
    if len(processes) < jax.process_count():
        raise ValueError("`devices` must be local to this process, or include every process.")
    # Equal shares, for the gather; the last ones repeat the last lane to fill up.
    lanes = np.arange(-(-count // len(processes)) * len(processes)).clip(max=count - 1)
    local = [device for device in devices if device.process_index == jax.process_index()]
    return local, np.split(lanes, len(processes))


def check_same_study(setup: Setup, arguments: dict[str, Any]) -> None:
    """Refuse, in every process, unless all were given the same. Their rows become one study."""
    assert setup.objective is not None
    local = [array for array in setup.objective.arrays if array.is_fully_addressable]
    # The same names in each process, even if only one of them sweeps.
    arguments = {"grid": None} | arguments
    arguments["fun"] = [setup.objective.program.fingerprint.values, digest(*local)]
    functions = arguments.pop("functions").items()
    # To three digits, since two machines round differently.
    arguments["functions"] = {name: _roughly(behaviour) for name, behaviour in functions}
    del arguments["method_options"]
    names = sorted(arguments)
    texts = [json.dumps(arguments[name], sort_keys=True).encode() for name in names]
    mine = np.array([[list(hashlib.sha256(text).digest()) for text in texts]], np.uint8)
    everyone = gather(mine, jax.process_count())
    different = [name for i, name in enumerate(names) if (everyone[:, i] != everyone[0, i]).any()]
    if different:
        raise ValueError(
            f"The processes of this study differ in {', '.join(different)}. Make the same call in "
            "each, or pass `devices=jax.local_devices()` for a study in one process alone."
        )


def _roughly(behaviour: np.ndarray | str) -> str:
    if isinstance(behaviour, str):
        return behaviour
    return f"{np.log1p(np.abs(behaviour)).sum():.3g}"


def gather(rows: PyTree, count: int) -> PyTree:
    """The first ``count`` of all the processes' rows."""
    from jax.experimental import multihost_utils  # Needed only when there are several processes.

    with applied(own_settings(x64=True)):
        gathered = multihost_utils.process_allgather(rows, tiled=True)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], gathered)
