"""The forecasting study in section 5 of Heaps (2023)."""
