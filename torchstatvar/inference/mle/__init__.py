"""Maximum likelihood."""

from ._engine import fit_mle
