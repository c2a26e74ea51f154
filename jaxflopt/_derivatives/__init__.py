"""Derivatives of a solution, by the implicit function theorem on its active set."""

from jaxflopt._derivatives.rules import attach

__all__ = ["attach"]
