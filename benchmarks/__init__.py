"""Problems, reference solvers and checks against which jaxflopt is measured."""
