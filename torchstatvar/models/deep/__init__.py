"""The deep state-space model, on tensors."""

from ._core import Batch, DeepCore
from ._networks import Decoder
from ._training import adam, check_resolution, initialize, isolated, train
