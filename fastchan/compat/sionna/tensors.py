"""Where tensors become arrays, and what cannot cross."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray


def check_cpu(block: Any) -> None:
    if block.device != "cpu":
        raise ValueError(
            f"fastchan's {type(block).__name__} runs on the CPU only, but device is {block.device!r}; "
            "set sionna.phy.config.device = 'cpu'"
        )


def to_array(name: str, values: Any) -> NDArray[Any]:
    """The same memory as an array. A tensor that expects a gradient is refused, as it would get none."""
    if not isinstance(values, torch.Tensor):
        return np.asarray(values)
    if values.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            f"{name} requires a gradient, and fastchan carries none; call it under torch.no_grad(), "
            f"pass {name}.detach(), or train with Sionna's own block"
        )
    return values.numpy(force=True)
