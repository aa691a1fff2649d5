"""Texture optimization (Kwatra et al. 2005)."""
