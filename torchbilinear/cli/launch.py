"""Where a command runs: its device, and the other processes that `torchrun` has started."""

import contextlib
import datetime
import os
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import distributed

from torchbilinear._processes import ALONE, Processes

_PATIENCE = datetime.timedelta(minutes=10)
"""A process that hangs, or whose machine is cut off, ends the others after so long."""


def checked_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"--device must name a device of this machine, got {name!r}") from None
    return device


@contextlib.contextmanager
def joined(device: str) -> Iterator[tuple[Processes, torch.device]]:
    """The processes, and this one's device. Without `torchrun` it is alone."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield ALONE, checked_device(device)
        return
    where = checked_device(
        f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if device == "cuda" else device
    )
    if where.type == "cuda":
        torch.cuda.set_device(where)
    distributed.init_process_group("nccl" if where.type == "cuda" else "gloo", timeout=_PATIENCE)
    try:
        # All processes come to the same warnings.
        with warnings.catch_warnings(action="ignore" if distributed.get_rank() else None):
            yield Processes(distributed.group.WORLD), where
    finally:
        distributed.destroy_process_group()


def own_files(flags: dict[str, Any], processes: Processes) -> dict[str, Any]:
    """The flags with this process's rank in the place of {rank}."""
    if processes.group is None:
        return flags
    own = {
        name: value.replace("{rank}", str(processes.rank))
        for name, value in flags.items()
        if isinstance(value, str) and "{rank}" in value
    }
    if not own:
        raise ValueError("each process needs its own measurements: put {rank} in their file's name")
    return flags | own
