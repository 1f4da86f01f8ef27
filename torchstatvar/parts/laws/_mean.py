"""A regression mean, around which a zero-mean process moves."""

from torch import Tensor

from .._law import Law, Rows, as_float64


class MeanLaw(Law):
    """``y[t] = mean + exog[t] @ beta + unit * x[t]``. It reads the arrays "mean" and "beta"."""

    def location(self, rows: Rows) -> Tensor:
        """``mean + exog @ beta`` in the data's units, ``(draw, time, m)``."""
        mean = self.read("mean")[:, None].expand(-1, len(rows.exog), -1)
        return mean + as_float64(rows.exog) @ self.read("beta") if rows.exog.shape[1] else mean

    def deviations(self, rows: Rows) -> Tensor:
        """x, the zero-mean process behind ``rows``, ``(draw, time, m)``."""
        return (as_float64(rows.values) - self.location(rows)) / self.unit
