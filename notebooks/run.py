"""Execute the notebooks. They assert their answers, so this is a test."""

import argparse
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

HERE = Path(__file__).resolve().parent
CELL_SECONDS = 600


def execute(path: Path, save: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook,
        kernel_name="python3",
        timeout=CELL_SECONDS,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": path.parent}},
    ).execute()
    if save:
        notebook.metadata.language_info = {"name": "python"}  # its version varies by machine
        nbformat.write(notebook, path)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", type=Path, help="paths or file names; by default all")
    parser.add_argument("--save", action="store_true", help="store the outputs of those that pass")
    options = parser.parse_args()

    paths = [name if name.is_file() else HERE / name for name in options.names]
    for name, path in zip(options.names, paths, strict=True):
        if not path.is_file():
            parser.error(f"there is no notebook {name}")

    failed = False
    for path in paths or sorted(HERE.glob("*.ipynb")):
        try:
            execute(path, options.save)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            failed = True
            print(f"FAILED {path.name}\n{error}", file=sys.stderr, flush=True)
        else:
            print(f"passed {path.name}", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
