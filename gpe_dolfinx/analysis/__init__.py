"""What is measured of a state: integrals, norms and vortices."""
