"""Inverse texture synthesis (Wei et al. 2008)."""
