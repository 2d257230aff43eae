"""Meshes, spaces, forms, matrices and integrals."""
