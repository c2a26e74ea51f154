"""What is installed."""

import importlib.metadata


def named(package: str) -> str:
    """As in "jax 0.10.2"."""
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"{package} (not installed)"
