"""Copy the pictures in output/ to the manual, with fewer colours so that they stay small."""

from pathlib import Path

from PIL import Image

if __name__ == "__main__":
    root = Path(__file__).parent.parent
    for path in sorted((root / "output").glob("*.png")):
        image = Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
        image.save(root / "docs" / "images" / path.name, optimize=True)
