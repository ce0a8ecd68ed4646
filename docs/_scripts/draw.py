"""Draws every picture of the manual and of the explorer's gallery: `make pictures`, in about ten minutes.

Arguments choose some: a page such as `tutorial`, a model's name, `readme` or `explorer`.
A page's figure `images/PAGE-NAME.webp` is the file NAME.png that the page's own commands write.
"""

import contextlib
import re
import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure
from PIL import Image, ImageSequence
from playwright.sync_api import sync_playwright

import rdsim
from docs._scripts.gallery import gallery_page
from docs._scripts.snippets import run_notebook, run_page

DOCS = Path(__file__).absolute().parents[1]
IMAGES, THUMBNAILS = DOCS / "images", DOCS.parent / "rdsim/_explore/static/gallery"
# A picture is at most this many pixels wide, which is sharp in a column of text.
_WIDTH = 1200


def store(source: str, target: Path) -> None:
    target.parent.mkdir(exist_ok=True)
    with Image.open(source) as picture:
        picture.thumbnail((_WIDTH, 2 * _WIDTH), Image.Resampling.LANCZOS)
        picture.convert("RGB").save(target, quality=85, method=6)


def thumbnail(result: xr.Dataset, name: str) -> None:
    """The first species with no axes: its last field, its history along a line, or its curves in time."""
    field, figure = result[result.attrs["species"][0]], Figure(figsize=(2.4, 1.8), facecolor="#eef2f5")
    axes = figure.add_axes((0, 0, 1, 1))
    if "y" in field.dims:
        axes.imshow(field[-1].T[: 3 * field.shape[1] // 4], origin="lower", aspect="auto")
    elif "x" in field.dims:
        axes.imshow(field, origin="lower", aspect="auto")
    else:
        axes.plot(field.time, field, linewidth=1.3)
    axes.set_axis_off()
    figure.savefig("thumbnail.png", dpi=100)
    store("thumbnail.png", THUMBNAILS / f"{name}.webp")


def draw_model(name: str) -> None:
    rdsim.plot(result := rdsim.run(name), "model.png")
    store("model.png", IMAGES / f"gallery/{name}.webp")
    thumbnail(result, name)


def figures_of(page: Path) -> list[str]:
    return re.findall(rf"images/{page.stem}-([\w-]+)\.webp", page.read_text())


def draw_page(page: Path) -> None:
    (run_notebook if page.suffix == ".ipynb" else run_page)(page)
    for name in figures_of(page):
        store(f"{name}.png", IMAGES / f"{page.stem}-{name}.webp")


def draw_readme() -> None:
    """As WebP, the animation is far smaller than the GIF that it is made from."""
    result = rdsim.run("bd-cross", overrides={"time.end": 120, "time.frames": 61})
    with Image.open(rdsim.animate(result.sel(time=slice(24, None)), "spots.gif")) as film:
        first, *later = (frame.convert("RGB") for frame in ImageSequence.Iterator(film))
    first.save(IMAGES / "spots.webp", save_all=True, append_images=later, duration=100, loop=0, quality=60)


def draw_explorer() -> None:
    with rdsim.explore("bd-cross", browser=False) as explorer, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1280, "height": 900})
        page.goto(explorer.url)
        page.get_by_label("Parameter across").select_option("mu")
        page.get_by_label("Lower end across").fill("3")
        page.get_by_label("Upper end across").fill("5.2")
        page.get_by_label("Parameter upwards").select_option("D1")
        page.locator(".picture canvas").first.click()
        page.locator("#map-legend span").first.wait_for()
        page.locator("#clock", has_text=re.compile(r"t = \d{3}")).wait_for(timeout=120_000)
        page.screenshot(path="page.png", full_page=True)
    store("page.png", IMAGES / "explorer.webp")


def main(chosen: list[str]) -> None:
    jobs: dict[str, Callable[[], None]] = {"readme": draw_readme, "explorer": draw_explorer}
    pages = sorted([*DOCS.glob("*.md"), *DOCS.glob("*.ipynb")])
    jobs |= {page.stem: partial(draw_page, page) for page in pages if figures_of(page)}
    jobs |= {name: partial(draw_model, name) for name in rdsim.models()}
    if unknown := set(chosen) - jobs.keys():
        sys.exit(f"Nothing is called {', '.join(unknown)}. Choose from: {', '.join(jobs)}.")
    (DOCS / "gallery.md").write_text(gallery_page())
    for name in chosen or jobs:
        print(name, flush=True)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            jobs[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
