"""The engines behind ``fit``."""
