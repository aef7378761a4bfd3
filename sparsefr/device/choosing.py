"""Where a run's arrays live."""

import sys
from contextlib import suppress
from importlib.metadata import entry_points
from typing import Any

from sparsefr.errors import UsageError
from sparsefr.parallel.group import Group, Team
from sparsefr.parallel.launch import is_one_of_many, rank_on_node
from sparsefr.stepping.extended import extended
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import System

DEVICES = ("auto", "cpu", "gpu", "jax")
# Below both of these, a GPU would spend longer on starting its kernels than it saves.
_LARGE_STATE, _LONG_RUN = 1 << 15, 1e10  # unknowns; and those times the steps asked for


def _import_jax(reason: str) -> Any:
    try:
        import jax
    except ImportError:
        raise UsageError(f"{reason} needs JAX. Install the extra `sparsefr[jax]`.") from None
    return jax


def load_jax(reason: str) -> Any:
    """JAX, in double precision. Under a launcher, each rank of a node has a device of its own."""
    jax = _import_jax(reason)
    jax.config.update("jax_enable_x64", True)
    if is_one_of_many() and jax.config.values["jax_default_device"] is None:
        jax.config.update("jax_default_device", _own(jax.local_devices()))
    return jax


def device_for(name: str, system: System, team: Team, steps: int | None = None) -> Any:
    """The JAX device that this rank is to use, or None for the host. Collective.

    `steps` are those that differences were asked to take.
    """
    if not isinstance(name, str) or name not in DEVICES:
        raise UsageError(f"Unknown device {name!r}. Choices: {', '.join(DEVICES)}.")
    if name == "cpu" or (name == "auto" and not _may_have_gpu()):
        return None
    if name == "auto":
        return _if_it_gains(system, team, steps)
    with team.world.agreed():
        _require_fit(system, team.group, name)
        return _device(name)


def stepper_on(
    device: Any, system: System, group: Group, seed: int = 0, member: int = 0
) -> Stepper:
    if device is None:
        return Stepper(system, group, seed, member)
    from sparsefr.device.stepper import DeviceStepper

    return DeviceStepper(system, group, seed, member, device)


def _may_have_gpu() -> bool:
    """JAX is slow to import, and sees a GPU only through a plugin."""
    return "jax" in sys.modules or bool(entry_points(group="jax_plugins"))


def _gpus(jax: Any) -> list[Any]:
    try:
        return list(jax.local_devices(backend="gpu"))
    except RuntimeError:
        return []


def _own(devices: list[Any]) -> Any:
    return devices[rank_on_node() % len(devices)]


def default_device() -> Any:
    import jax

    chosen = jax.config.values["jax_default_device"]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _device(name: str) -> Any:
    jax, chosen = load_jax(f'device="{name}"'), default_device()
    if name == "jax":
        return chosen
    if not (gpus := _gpus(jax)):
        raise UsageError(
            f'device="gpu" finds no GPU: JAX sees only {jax.local_devices()}. Install the build '
            'of JAX for yours, such as "jax[cuda12]", and run on a node that has one. Or leave '
            "the device out."
        )
    return chosen if chosen in gpus else _own(gpus)


def _require_fit(system: System, group: Group, name: str) -> None:
    _import_jax(f'device="{name}"')
    try:
        if group.size > 1:
            raise UsageError(
                f"It is split over {group.size} ranks, and a device takes whole orbits. Give each "
                "rank a copy of its own, by setting --ensemble (ensemble=) to the number of ranks."
            )
        extended(system).traced()
    except UsageError as cause:
        text = f'This system cannot run with device="{name}". {cause} Or leave the device out.'
        raise UsageError(text) from None


def _if_it_gains(system: System, team: Team, steps: int | None) -> Any:
    """A GPU, if every rank has one to itself, and the system can use it and is large enough."""
    rows, device = system.segment_hints.rows or 0, None
    if rows >= _LARGE_STATE or rows * (steps or 0) >= _LONG_RUN:
        # JAX's settings stay as they are unless it is used, since the solver may rely on them.
        with suppress(UsageError):
            _require_fit(system, team.group, "auto")
            if rank_on_node() < len(_gpus(_import_jax('device="auto"'))):
                device = _device("gpu")
    return None if team.world.any(device is None) else device
