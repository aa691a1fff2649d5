"""Graphcut synthesis of a batch of pictures, with the patches on a regular grid."""
