import argparse
import logging
from importlib import import_module
from pathlib import Path

from threadpoolctl import threadpool_limits

PAPERS = {
    "grammatikos": "Grammatikos",
    "brouillon": "Brouillon",
    "lindistflow": "LinDistFlow",
    "vanin": "Vanin",
}
IMAGES = Path(__file__).parents[2] / "docs" / "img"


def table_row(*cells):
    return "| " + " | ".join(" ".join(cell.split()).replace("|", r"\|") for cell in cells) + " |"


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.papers", description="Set each paper's figures beside ours."
    )
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"{', '.join(PAPERS)}; all by default")
    parser.add_argument("--images", type=Path, default=IMAGES, help="the folder for the figures")
    arguments = parser.parse_args()
    if unknown := set(arguments.papers).difference(PAPERS):
        parser.error(f"no paper {', '.join(sorted(unknown))}; choose from {', '.join(PAPERS)}")
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    arguments.images.mkdir(parents=True, exist_ok=True)
    print("| paper | what | the paper | ours | note |\n|---|---|---|---|---|")
    for name in arguments.papers or PAPERS:
        paper = import_module(f"tests.papers.{name}")
        with threadpool_limits(1):
            for row in paper.rows():
                print(table_row(PAPERS[name], *row), flush=True)
            if hasattr(paper, "draw"):
                paper.draw(arguments.images)


if __name__ == "__main__":
    main()
