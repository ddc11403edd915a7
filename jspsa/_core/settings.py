"""JAX's scoped settings, which belong to the thread that entered them."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, TypeAlias

import jax

#: A value for each of some settings, such as ``jax.enable_x64``.
Scoped: TypeAlias = dict[Any, Any]

_SETTINGS = tuple(value for value in vars(jax).values() if isinstance(value, type(jax.enable_x64)))
# These check a user's code. jspsa's own broadcasts freely, and keeps NaN for "not known yet".
_UNCHECKED: Scoped = {
    jax.debug_nans: False,
    jax.debug_infs: False,
    jax.numpy_rank_promotion: "allow",
    jax.numpy_dtype_promotion: "standard",
}


def current_settings() -> Scoped:
    """This thread's settings, for :func:`applied` in another."""
    return {setting: setting.value for setting in _SETTINGS}


def own_settings(*, x64: bool = False) -> Scoped:
    """What must differ from now while jspsa's own programs run. The objective never sees it."""
    wanted = _UNCHECKED | ({jax.enable_x64: True} if x64 else {})
    return {setting: value for setting, value in wanted.items() if setting.value != value}


def on_device(device: Any) -> Scoped:
    return {} if device is None else {jax.default_device: device}


def on_cpu() -> Scoped:
    """For programs that are called once an iteration, where an accelerator would only add trips."""
    is_there = jax.default_device.value is None and jax.default_backend() == "cpu"
    return {} if is_there or first_cpu() is None else {jax.default_device: first_cpu()}


@functools.cache
def first_cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        return None


def applied(settings: Scoped) -> contextlib.AbstractContextManager[Any]:
    if len(settings) == 1:  # The host loop's usual case, once an iteration.
        ((setting, value),) = settings.items()
        return setting(value)
    return _applied(settings)


@contextlib.contextmanager
def _applied(settings: Scoped) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for setting, value in settings.items():
            if setting.value != value:
                stack.enter_context(setting(value))
        yield
