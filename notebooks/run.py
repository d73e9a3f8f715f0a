"""Execute every notebook, and fail on any error. With --store, keep the new outputs."""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        notebook = nbformat.read(path, 4)
        with tempfile.TemporaryDirectory() as scratch:
            NotebookClient(notebook, timeout=180, record_timing=False).execute(cwd=scratch)
        if "--store" in sys.argv:
            nbformat.write(notebook, path)
        print(f"{path.name} ran", flush=True)
