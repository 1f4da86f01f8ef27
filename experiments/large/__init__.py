"""Variational inference: its accuracy, its largest real case, and how its cost grows."""
