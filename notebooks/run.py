"""Execute every notebook, and fail on any error. With --store, keep the new outputs."""

import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

# A warning starts with the kernel's temporary file, and ends with a line of the cell. Neither helps a reader.
_WARNING_WITH_PLACE = re.compile(r"^\S+\.py:\d+: (\w+Warning: .*\n)  .*\n", re.MULTILINE)


def shorten_warnings(notebook):
    """Keep only the kind and the text of each warning in the notebook's outputs."""
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                output.text = _WARNING_WITH_PLACE.sub(r"\1", output.text)


if __name__ == "__main__":
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        notebook = nbformat.read(path, 4)
        with tempfile.TemporaryDirectory() as scratch:
            NotebookClient(notebook, timeout=180, record_timing=False).execute(cwd=scratch)
        if "--store" in sys.argv:
            shorten_warnings(notebook)
            nbformat.write(notebook, path)
        print(f"{path.name} ran", flush=True)
