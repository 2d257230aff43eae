"""Schemes that take the exact flows of the local terms and of the derivatives in turn."""
