"""The CPU backend for a recursion on scalars and roots: machine code, made from the program's trace with llvmlite.

XLA's CPU backend gives each output of a step a loop of its own, so the state goes through memory at every step, and
what the outputs share is computed again for each. Here the scalars of a tile stay in vector registers for a whole call,
and its roots in the nearest cache.

    backend.py       traces a program, and plans its batches
    kernel.py        wraps the code of one tile in the loops over tiles and save points, and calls it
    emitter.py       translates the loops and the reductions of a jaxpr
    arithmetic.py    translates its elementwise operations
    root_loops.py    fuses the operations on a vector of roots into loops
    processors.py    chooses the tile for a processor, and compiles for it
"""
