"""The learning rates of the theory."""

import numpy as np
from jaxtyping import Float

Values = Float[np.ndarray, "..."] | float


def gd_rate(lam: Values) -> Values:
    """The largest rate that GD's theorem covers."""
    return 1 / (16 * (1 + lam))


def specgd_rate(d: Values, lam: Values, kappa: float) -> Values:
    return kappa / np.sqrt(d + lam)
