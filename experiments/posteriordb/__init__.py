"""Eleven posteriors of posteriordb, under our sampler and under NumPyro."""
