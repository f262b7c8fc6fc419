"""The law to which an estimate over its standard error is referred."""

from dataclasses import dataclass
from math import erfc
from statistics import NormalDist

import numpy as np

from pimix._types import Floats


def normal_quantile(level: float) -> float:
    """Return the half-width, in standard errors, of a two-sided interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


@dataclass(frozen=True)
class Reference:
    """Student's t, for errors that are too small by the factor `inflation`; by default, normal."""

    freedom: float = np.inf
    inflation: float = 1.0

    def radius(self, level: float) -> float:
        """Return the half-width, in standard errors, of a two-sided interval."""
        normal = normal_quantile(level)
        if self.freedom == np.inf:
            return normal
        from scipy.special import stdtrit

        return float(stdtrit(self.freedom, (1 + level) / 2)) * self.inflation

    def stretch(self, level: float) -> float:
        """Return that half-width over the normal one."""
        return self.radius(level) / normal_quantile(level)

    def p(self, z: Floats) -> Floats:
        """Return two-sided p-values."""
        if self.freedom == np.inf:
            return np.array([erfc(abs(x) / 2**0.5) for x in z.tolist()])
        from scipy.special import stdtr

        return np.asarray(2 * stdtr(self.freedom, -np.abs(z) / self.inflation))

    def joint_p(self, statistic: float, df: int) -> float:
        """Return the p-value of a chi-squared statistic: Hotelling's, where clusters are few."""
        from scipy.special import chdtrc, fdtrc

        if self.freedom == np.inf:
            return float(chdtrc(df, statistic))
        rest = self.freedom - df + 1
        ratio = statistic / self.inflation**2 * rest / (self.freedom * df)
        return float(fdtrc(df, rest, ratio)) if rest > 0 else np.nan

    def drops(self, level: float) -> tuple[float, float]:
        """Return the fall in log-likelihood at a limit: with many events, and exactly with none."""
        return self.radius(level) ** 2 / 2, -float(np.log((1 - level) / 2))


NORMAL = Reference()
