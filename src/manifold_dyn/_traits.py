"""What the engines need to know about an algorithm besides its equations. Light to import.

Each algorithm returns its `Traits`. The engines read them to choose how to hold the state, and to estimate costs.
"""

from typing import NamedTuple


class Traits(NamedTuple):
    """The properties of an algorithm. The defaults describe gradient descent."""

    takes_eta: bool = True  # False if it has a learning rate built in
    in_units_of_eta: bool = False  # its step is, or may be, η times a polar factor, so W is held in units of η
    rounds_own_step: bool = False  # its rule adds the step to the weights itself, so Kahan summation cannot help
    needs_blocks: bool = False  # its rule needs a 2×2 block as one array, not as four scalars
    is_arithmetic: bool = True  # its rule has only operations that can be compiled into one fused loop
    calls_out: bool = False  # it calls code outside JAX, which may not be able to run on several cells at once
    # The remaining fields are estimates, which size the work.
    work: float = 1.0  # the time of a step on one singular value, relative to GD
    memory: float = 0.0  # the size of its state, in matrices like W
    keeps_grams: bool = False  # its state is two square matrices, d×d and m×m
    reduced_products: float = 0.0  # matrix products in a step on a dense block
    ambient_products: float = 0.0  # products of a d×m by an m×m matrix in an update of the full matrix

    @property
    def amplifies_rounding(self) -> bool:
        """Return whether a small singular value can get a full step, which amplifies the large ones' rounding."""
        return self.in_units_of_eta or self.keeps_grams
