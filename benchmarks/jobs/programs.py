"""Running a simulator as a process."""

import subprocess
import tempfile
from pathlib import Path

_LONGEST = 60  # seconds


def output_of(command: list[str], text: str, written: str | None = None) -> str:
    """The ``command`` finds ``text`` in the file ``in``. Returns what it prints, or the file that
    it has ``written``."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in").write_text(text)
        run = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=_LONGEST)
        return Path(folder, written).read_text() if written else run.stdout
