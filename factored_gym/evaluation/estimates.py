"""A sample's mean, with its uncertainty."""

import math
from dataclasses import dataclass

import numpy as np

from factored_gym.support.arrays import Floats
from factored_gym.support.checks import check_number


@dataclass(frozen=True)
class Estimate:
    """The mean of `n` independent numbers, and its standard error (NaN for a single number)."""

    mean: float
    stderr: float
    n: int

    @classmethod
    def of(cls, sample: Floats | list[float]) -> "Estimate":
        n = len(sample)
        return cls(float(np.mean(sample)), float(np.std(sample, ddof=1)) / n**0.5 if n > 1 else math.nan, n)

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Student's two-sided confidence interval for the mean."""
        margin = self._margin((1 + check_number("confidence", confidence, 0, 1, exclusive=True)) / 2)
        return self.mean - margin, self.mean + margin

    def lower_limit(self, confidence: float = 0.95) -> float:
        """Student's one-sided lower confidence limit for the mean."""
        return self.mean - self._margin(check_number("confidence", confidence, 0, 1, exclusive=True))

    def _margin(self, quantile: float) -> float:
        from scipy.special import stdtrit

        return float(stdtrit(self.n - 1, quantile)) * self.stderr if self.n > 1 else math.nan

    def __str__(self) -> str:
        if not self.stderr > 1e-9 * abs(self.mean):
            return f"{self.mean:.6g}" + ("" if math.isnan(self.stderr) else " ± 0")
        digits = max(0, 1 - math.floor(math.log10(self.stderr)))
        return f"{self.mean:.{digits}f} ± {self.stderr:.{digits}f}"
