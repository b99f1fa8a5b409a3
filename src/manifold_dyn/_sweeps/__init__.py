"""Grids, batches, devices and the resumable store. Knows no equations."""
