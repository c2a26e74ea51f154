"""The methods of the 1975 report: Fletcher's method on a sequence of smooth objectives."""
