"""Stationary states that are like a guess, and the Bogoliubov modes about any stationary state."""
