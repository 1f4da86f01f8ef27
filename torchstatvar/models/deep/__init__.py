"""The deep state-space model, on tensors."""

from ._belief import Belief, works_by_rows
from ._core import Batch, DeepCore, chunk_sizes
from ._evidence import elbo, log_likelihood, path_gain
from ._law import DeepLaw
from ._networks import Decoder, Drive, Encoder, Perceptron
from ._padding import lengths_of
from ._rolling import predict
from ._start import check_resolution, initialize, isolated
