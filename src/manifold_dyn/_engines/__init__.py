"""The two engines, which supply the equations that `_integrate` steps through time.

The *ambient* engine (`ambient.py`, `ambient_flow.py`) trains the full d×m matrix W. The *reduced* engine (`reduced/`)
trains a much smaller state that gives the same result. They share no gradient and no update, so that `crosscheck` can
test each against the other. A user's code sees either through `view.py`.
"""
