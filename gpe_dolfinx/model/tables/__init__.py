"""From a text file to values on a grid: its cells, their labels, and the grid that they fill."""
