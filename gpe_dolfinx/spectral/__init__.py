"""Splitting schemes, with fast transforms, on the nodes of a box."""
