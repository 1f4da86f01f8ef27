"""The No-U-Turn sampler: its warm-up, its chains and their processes."""

from ._engine import fit_nuts
