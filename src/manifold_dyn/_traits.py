"""What the engines need to know of an algorithm besides its equations."""

from typing import NamedTuple


class Traits(NamedTuple):
    takes_eta: bool = True  # or else it has a rate built in
    on_lattice: bool = False  # its step is, or may be, η times a polar factor, so roots are held in units of η
    rounds_own_step: bool = False  # its rule adds the step to the weights, where no compensation can reach
    needs_blocks: bool = False  # its rule takes the plane as one 2×2 array
    is_arithmetic: bool = True  # its rule has only operations that XLA can emit into one native loop
    calls_out: bool = False  # of JAX, in a way that may not run on several cells at once
    # Costs, which only size work:
    work: float = 1.0  # of a step on a root, relative to GD
    memory: float = 0.0  # what it keeps between steps, in matrices like W
    keeps_grams: bool = False  # or rather, square matrices of W's height and of its width
    reduced_products: float = 0.0  # of a step on a block, in matrix products
    ambient_products: float = 0.0  # of an update, in products of a d×m by an m×m matrix

    @property
    def evens_out(self) -> bool:
        """Whether a small singular value can get a full step, and with it the rounding of the large ones."""
        return self.on_lattice or self.keeps_grams
