"""Three models that `fit` does not have, under `tsv.sample` and under NumPyro."""
