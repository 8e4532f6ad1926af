"""What differs on an accelerator, which pays for each call and each read by the host, and little for size."""

import torch
from torch import Tensor

from torchest.linalg.memory import available_memory

# cuSOLVER fails on batches of about twice this many.
MOST_EIGEN_MATRICES = 16_000


def on_accelerator(like: Tensor) -> bool:
    return not like.is_cpu


def entries_at_once(like: Tensor, on_cpu: int, copies: int) -> int:
    """The size of a piece of work: what suits a CPU's caches, or what fits an accelerator `copies` times."""
    if like.is_cpu:
        return on_cpu
    return max(on_cpu, available_memory(like.device) // (2 * copies * like.element_size()))


def read(*numbers: Tensor) -> list[float]:
    """The values of several tensors of one entry each, in one wait for the device."""
    return torch.stack(numbers).tolist()


def on_host(*tensors: Tensor) -> list[Tensor]:
    """Copies on the CPU, made with one wait for the device. They keep nothing of the tensors alive."""
    away = [tensor.detach().flatten() for tensor in tensors if not tensor.is_cpu]
    parts = iter(torch.cat(away).cpu().split([len(part) for part in away]) if away else ())
    return [x.detach().clone() if x.is_cpu else next(parts).view(x.shape).to(x.dtype) for x in tensors]


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, for a batch of any size."""
    if (parts := _parts(matrices)) is None:
        return torch.linalg.eigh(matrices)
    values, vectors = map(torch.cat, zip(*map(torch.linalg.eigh, parts), strict=True))
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


def eigvalsh(matrices: Tensor) -> Tensor:
    """`torch.linalg.eigvalsh`, for a batch of any size."""
    if (parts := _parts(matrices)) is None:
        return torch.linalg.eigvalsh(matrices)
    return torch.cat([torch.linalg.eigvalsh(part) for part in parts]).reshape(matrices.shape[:-1])


def _parts(matrices: Tensor) -> tuple[Tensor, ...] | None:
    if matrices.is_cpu or matrices.shape[:-2].numel() <= MOST_EIGEN_MATRICES:
        return None
    return matrices.flatten(0, -3).split(MOST_EIGEN_MATRICES)
