"""The --device flag."""

import torch


def checked_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"--device must name a device of this machine, got {name!r}") from None
    return device
