"""Runs that outlive one call: in stages, from many starts, and saved to a file."""
