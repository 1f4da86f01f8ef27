"""The comparators' own samplers: closed forms and Gibbs sweeps."""

from ._engine import fit_comparator
