"""The limited-memory path: the method of multipliers, which needs only gradients."""
