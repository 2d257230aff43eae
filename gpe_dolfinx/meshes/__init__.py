"""Boxes and mesh files, and how their cells and nodes are shared among the ranks."""
