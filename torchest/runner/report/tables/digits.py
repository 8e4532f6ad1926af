"""Numbers as text, with the digits that their errors justify."""

import math

from torchest.runner.montecarlo.statistics import Statistic

ABSENT = "-"


class Number(str):
    """Text that holds our own numbers and none of the user's, so that LaTeX may set it as mathematics."""


def plain(value: float, digits: int = 4) -> str:
    return ABSENT if math.isnan(value) else Number(f"{value + 0.0:.{digits}g}")


def rounded(value: float, digits: int = 3) -> str:
    """With its trailing zeros, so that 1.00 stands beside 0.998."""
    if not math.isfinite(value):
        return plain(value)
    text = f"{value:.0f}" if 10**digits <= abs(value) < 1e5 else f"{value + 0.0:#.{digits}g}"
    return Number(text.removesuffix(".").replace("e+0", "e").replace("e-0", "e-"))


def with_error(statistic: Statistic | None) -> str:
    """Such as 0.0591 ± 0.0030, or (1.02 ± 0.11)e-22. An error below the digits shown is left out."""
    if statistic is None:
        return ABSENT
    value, error = statistic
    if not (math.isfinite(value) and 0 < error < math.inf) or error < 1e-4 * abs(value):
        return plain(value, 6 if abs(value) >= 1000 else 4)
    power = math.floor(math.log10(max(abs(value), error)))
    power = 0 if -4 <= power < 6 else power
    value, error = value / 10.0**power, error / 10.0**power
    decimals = max(0, 1 - math.floor(math.log10(error)))
    text = f"{value:z.{decimals}f} ± {error:.{decimals}f}"
    return Number(f"({text})e{power}" if power else text)


def with_median(text: str, median: Statistic, digits: int = 3) -> str:
    return Number(f"{text} ({rounded(median.value, digits)})")


def percent(statistic: Statistic | None) -> str:
    if statistic is None or math.isnan(statistic.value):
        return ABSENT
    value, error = statistic
    if not error > 0:
        return Number(f"{100 * value:.3g}%")
    decimals = max(1, -math.floor(math.log10(100 * error)))
    return Number(f"{100 * value:.{decimals}f} ± {100 * error:.{decimals}f}%")


def like(value: float, scale: float) -> str:
    """With the decimals that suit numbers of about `scale`, so that a column lines up."""
    if not (0.001 <= abs(scale) < 1e6 and abs(value) < 1e6):
        return plain(value, 3)
    power = math.floor(math.log10(abs(scale)))
    return f"{value:z.{max(0, 3 - power) if power >= 0 else 2 - power + (power < -1)}f}"
