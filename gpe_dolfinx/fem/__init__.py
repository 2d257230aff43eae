"""Spaces and fields, the terms of the equation in UFL, and the operators made from them."""
