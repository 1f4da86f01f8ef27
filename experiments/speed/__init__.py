"""torchstatvar beside Stan and NumPyro, on the paper's model."""
