"""The algorithms that can be asked for by name."""

from types import MappingProxyType

from . import GD, Adam, MomentumGD, Muon, MuonTorch, PolarExpress, Shampoo, SignGD, SpecGD, SpectralPower
from ._gf import GF
from ._specgf import SpecGF

_KINDS = GD, SpecGD, Muon, MuonTorch, PolarExpress, SpectralPower, Shampoo, MomentumGD, Adam, SignGD, GF, SpecGF
BUILT_IN = MappingProxyType({kind.name: kind() for kind in _KINDS})
