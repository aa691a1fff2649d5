"""Orientation fields, and compactions that are straightened along them."""
