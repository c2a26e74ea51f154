"""Worst-case points, after Antreich, Graeb and Wieser (1994).

Everything random in a build is given here by standard normal numbers, its *normals*. Their length
is the build's distance from the mean, in sigmas. The *worst-case point* of a limit is the build
within some distance that comes nearest to breaking it. Its *worst-case distance* is that of the
nearest build that does break it.
"""
