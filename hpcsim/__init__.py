"""Exact, reproducible simulation of spatial population models."""

__version__ = "0.1.0"
