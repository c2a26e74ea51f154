"""The user's functions as the methods see them."""
