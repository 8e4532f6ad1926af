"""NumPy's PCG64 stream of uniform numbers, made bit for bit on any device.

The generator is s -> a s + c modulo 2^128, so j steps at once are s -> A[j] s + C[j]. The host makes that
table for one row, and the state at the start of each row. The device does one multiplication for each number.
Reference: M. E. O'Neill, "PCG: a family of simple fast space-efficient statistically good algorithms for
random number generation", 2014.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchest.linalg.layout import Shape
from torchest.linalg.routes import entries_at_once

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_MODULUS = 1 << 128
_HALF = (1 << 32) - 1
_COPIES = 6


def uniform_draws(seed: int | list[int] | None, runs: range, shape: Shape, device: torch.device) -> Tensor:
    """`(runs, *shape)` in [0, 1), in float64. The stream jumps straight to the first run's numbers.

    MPS has no float64, so its numbers are on the CPU.
    """
    stream = np.random.PCG64(seed).advance(runs.start * math.prod(shape))
    if device.type in ("cpu", "mps"):
        return torch.from_numpy(np.random.Generator(stream).random((len(runs), *shape)))
    return continued(stream, len(runs) * math.prod(shape), device).view(len(runs), *shape)


def continued(stream: np.random.PCG64, count: int, device: torch.device) -> Tensor:
    """What `Generator(stream).random(count)` would give."""
    state, increment = (stream.state["state"][name] for name in ("state", "inc"))
    width = math.isqrt(count) + 1
    factors, offsets, starts = [_MULTIPLIER], [increment], [state]
    for _ in range(width - 1):
        factors.append(factors[-1] * _MULTIPLIER % _MODULUS)
        offsets.append((offsets[-1] * _MULTIPLIER + increment) % _MODULUS)
    for _ in range(count // width):
        starts.append((factors[-1] * starts[-1] + offsets[-1]) % _MODULUS)
    words = _words([*factors, *offsets, *starts]).to(device)
    A, C, rows = words.split([width, width, len(starts)], 1)

    numbers = torch.empty(len(starts), width, dtype=torch.float64, device=device)
    at_once = max(1, entries_at_once(numbers, 1 << 18, _COPIES) // width)
    for part, buffer in zip(rows.split(at_once, 1), numbers.split(at_once), strict=True):
        buffer.copy_(_output(*_multiply_add(A, part[..., None], C))).mul_(2.0**-53)
    return numbers.view(-1)[:count]


def _words(numbers: list[int]) -> Tensor:
    """Rows: the high 64 bits, the low 64, and the upper and lower halves of those."""
    raw = np.frombuffer(b"".join(number.to_bytes(16, "little") for number in numbers), "<u8")
    low, high = raw[0::2], raw[1::2]
    return torch.from_numpy(np.stack([high, low, low >> 32, low & _HALF]).view(np.int64))


def _multiply_add(a: Tensor, s: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    """The high and low words of a s + c. Products wrap, and those of halves give the carry between them."""
    lowest = _upper_half(torch.addcmul(c[3], a[3], s[3]))
    middle = lowest.add_(c[2]).addcmul_(a[2], s[3])  # at most 2^64 - 1
    other = (middle & _HALF).addcmul_(a[3], s[2])
    high = _upper_half(middle).add_(_upper_half(other)).add_(c[0])
    high.addcmul_(a[2], s[2]).addcmul_(a[0], s[1]).addcmul_(a[1], s[0])
    return high, torch.addcmul(c[1], a[1], s[1])


def _upper_half(words: Tensor) -> Tensor:
    return (words >> 32).bitwise_and_(_HALF)


def _output(high: Tensor, low: Tensor) -> Tensor:
    """The top 53 bits of the two words' XOR, rotated right by the state's top six."""
    mixed, turn = low.bitwise_xor_(high), (high >> 58).bitwise_and_(63)
    # Shifts are signed, so the copies of the sign that come in are taken out again by XOR.
    wrapped = (mixed ^ (mixed >> 63)).bitwise_left_shift_(63 - turn).bitwise_left_shift_(1)
    rotated = (mixed >> turn).bitwise_xor_(wrapped)
    return rotated.bitwise_right_shift_(11).bitwise_and_((1 << 53) - 1)
