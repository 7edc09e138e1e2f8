"""A sample's mean, with its uncertainty."""

import math
from dataclasses import dataclass

import numpy as np

from factored_gym.support.arrays import Floats
from factored_gym.support.checks import check_number

_PLAIN = 1e-12, 1e12  # standard errors that are printed without an exponent


@dataclass(frozen=True)
class Estimate:
    """The mean of independent numbers, with its uncertainty. It prints as "mean ± standard error".

    Attributes:
        mean: The sample's mean.
        stderr: The standard error of that mean; NaN for a single number.
        n: The size of the sample.

    Example:
        >>> estimate = fg.Estimate.of([1.0, 2.0, 3.0, 4.0])
        >>> estimate.mean, np.round(estimate.interval(), 2).tolist()
        (2.5, [0.45, 4.55])
    """

    mean: float
    stderr: float
    n: int

    @classmethod
    def of(cls, sample: Floats | list[float]) -> "Estimate":
        """Summarise a sample.

        Args:
            sample: Independent numbers from one distribution.

        Returns:
            Their mean and its standard error.
        """
        n, largest = len(sample), float(np.abs(sample).max(initial=0))
        if not math.isfinite(largest):
            return cls(float(np.mean(sample)), math.nan, n)
        # Squares would overflow or vanish long before the numbers do. A power of two changes no digit.
        unit = math.ldexp(0.5, math.frexp(largest)[1])
        scaled = np.asarray(sample, dtype=float) / unit
        return cls(float(scaled.mean()) * unit, float(scaled.std(ddof=1)) / n**0.5 * unit if n > 1 else math.nan, n)

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Student's two-sided confidence interval for the mean. A small, skewed sample covers less than it says.

        Args:
            confidence: Between 0 and 1.

        Returns:
            The lower and the upper limit; NaN for a single number.

        Raises:
            InputError: If the confidence is out of range.
        """
        margin = self._margin((1 + check_number("confidence", confidence, 0, 1, exclusive=True)) / 2)
        return self.mean - margin, self.mean + margin

    def lower_limit(self, confidence: float = 0.95) -> float:
        """Student's one-sided lower confidence limit for the mean.

        Args:
            confidence: Between 0 and 1.

        Returns:
            The limit; NaN for a single number.

        Raises:
            InputError: If the confidence is out of range.
        """
        return self.mean - self._margin(check_number("confidence", confidence, 0, 1, exclusive=True))

    def _margin(self, quantile: float) -> float:
        from scipy.special import stdtrit

        return float(stdtrit(self.n - 1, quantile)) * self.stderr if self.n > 1 else math.nan

    def __str__(self) -> str:
        if not self.stderr > 1e-7 * abs(self.mean):  # too small to show in six digits
            return f"{self.mean:.6g}" + ("" if math.isnan(self.stderr) else " ± 0")
        if not _PLAIN[0] < self.stderr < _PLAIN[1]:
            return f"{self.mean:.6g} ± {self.stderr:.2g}"
        digits = max(0, 1 - math.floor(math.log10(self.stderr)))
        return f"{self.mean:.{digits}f} ± {self.stderr:.{digits}f}"
