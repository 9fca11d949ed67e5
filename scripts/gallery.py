"""Run the demos, and keep a small picture of each in docs/gallery: ``gallery.py [NAME...]``."""

from __future__ import annotations

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
#: The picture of a demo, where it does not have the demo's name.
PICTURES = {"notched_bar": "hysteresis", "paper": "paper_fluxes"}
#: In pixels: the width of a page's text. With a palette, that keeps a picture near 30 kB.
SIZE = (900, 500)


def show(name: str) -> None:
    """Run one demo in a folder of its own, where its printed lines and its pictures stay."""
    folder = ROOT / "output" / "demos" / name
    folder.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, ROOT / "demos" / f"demo_{name}.py"]
    with open(folder / "printed.txt", "w", encoding="utf-8") as printed:
        subprocess.run(command, cwd=folder, stdout=printed, stderr=printed, check=True)
    picture = Image.open(folder / "output" / f"{PICTURES.get(name, name)}.png").convert("RGB")
    picture.thumbnail(SIZE, Image.Resampling.LANCZOS)
    picture.quantize(128).save(ROOT / "docs" / "gallery" / f"{name}.png", optimize=True)
    print(name, flush=True)


if __name__ == "__main__":
    names = sorted(path.stem.removeprefix("demo_") for path in ROOT.glob("demos/demo_*.py"))
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(show, sys.argv[1:] or names))
