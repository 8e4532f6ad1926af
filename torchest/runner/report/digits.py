"""Numbers as text, with the digits that their errors justify."""

import math

from torchest.runner.montecarlo.statistics import Statistic

ABSENT = "-"


def plain(value: float, digits: int = 4) -> str:
    return ABSENT if math.isnan(value) else f"{value:.{digits}g}"


def with_error(statistic: Statistic | None) -> str:
    """Such as 0.0591 ± 0.0030, or (1.02 ± 0.11)e-22."""
    if statistic is None:
        return ABSENT
    value, error = statistic
    if not (math.isfinite(value) and 0 < error < math.inf) or error < 1e-7 * abs(value):
        return plain(value)
    power = math.floor(math.log10(max(abs(value), error)))
    power = 0 if -4 <= power < 6 else power
    value, error = value / 10.0**power, error / 10.0**power
    decimals = max(0, 1 - math.floor(math.log10(error)))
    text = f"{value:.{decimals}f} ± {error:.{decimals}f}"
    return f"({text})e{power}" if power else text


def percent(statistic: Statistic | None) -> str:
    if statistic is None or math.isnan(statistic.value):
        return ABSENT
    value, error = statistic
    return f"{100 * value:.1f} ± {100 * error:.1f}%" if error > 0 else f"{100 * value:.0f}%"


def like(value: float, scale: float) -> str:
    """With the decimals that suit numbers of about `scale`, so that a column lines up."""
    if not (math.isfinite(value) and 0.01 <= abs(scale) < 1e6 and abs(value) < 1e6):
        return plain(value, 3)
    return f"{value:.{max(0, 3 - max(math.floor(math.log10(abs(scale))), 0))}f}"
