"""Small figures for the docs."""

from io import BytesIO

from matplotlib.figure import Figure
from PIL import Image


def new_figure(rows, columns, **options):
    figure = Figure(figsize=(3.2 * columns, 2.8 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save(figure, path):
    """With a palette, which makes the file a third of the size."""
    buffer = BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    Image.open(buffer).convert("RGB").quantize(96, Image.Quantize.FASTOCTREE).save(path, optimize=True)
