"""The public calls, and their printouts."""
