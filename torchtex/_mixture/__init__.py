"""Texture mixtures and replacement (Qin and Yang 2004)."""
