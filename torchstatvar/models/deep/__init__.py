"""The deep state-space model, on tensors."""

from ._core import Batch, DeepCore
from ._law import DeepLaw, chunk_sizes
from ._networks import Decoder
from ._start import check_resolution, initialize, isolated
