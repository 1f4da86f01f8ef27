"""Ready LightningModules. Importing this loads Lightning."""

from ._var_module import VARModule
