"""Ready Pyro models and guides."""
