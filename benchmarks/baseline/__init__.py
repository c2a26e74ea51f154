"""The report's method in NumPy, with derivatives by hand, to time the compiled one against."""
