"""Sizing for a yield: the runs that it takes, and what ngspice's own Monte Carlo then finds."""
