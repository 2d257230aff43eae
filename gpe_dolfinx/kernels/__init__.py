"""Compiled loops over plain arrays, which know no physics."""
