"""Estimates of a run's errors as it goes. docs/accuracy.md explains them."""
