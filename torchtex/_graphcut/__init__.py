"""Graphcut textures (Kwatra, Schödl, Essa, Turk and Bobick 2003)."""
