"""Engines advance one run. Each follows the protocol in `base`."""
