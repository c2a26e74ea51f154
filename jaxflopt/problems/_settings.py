"""The method and settings with which the report runs each of its examples."""

from jaxflopt._methods.settings import FiaccoMcCormick, Flopt2

EXAMPLE_METHODS = {
    "rosenbrock": Flopt2(),
    "beale": FiaccoMcCormick(),
    "three-functions": Flopt2(cycles=5, eta=5e-4),
    "rosen-suzuki": Flopt2(factor=3.0, cycles=6, eta=1e-4, estimate=-100.0),
    "transformer": Flopt2(p0=8.0, factor=6.0, cycles=4, eta=5e-4),
}
