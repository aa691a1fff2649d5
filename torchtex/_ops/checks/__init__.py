"""Checks of settings and inputs, which run before any expensive work."""
