"""The No-U-Turn sampler: its warm-up, its chains and their processes."""

from ._engine import fit_nuts
from ._kernel import NUTS
