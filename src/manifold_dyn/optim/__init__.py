"""SpecGD as an optax transformation, and the polar factor under it."""

from ._polar import polar
from ._specgd import scale_by_polar, specgd

__all__ = ["polar", "scale_by_polar", "specgd"]
