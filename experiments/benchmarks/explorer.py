"""The explorer on `bd-cross` at 256², with headless Chromium on the same cores. About twelve minutes.

An argument gives the minutes over which memory is watched, in place of ten.
"""

import re
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from experiments.benchmarks._timing import table

# The frames that the page draws in ten seconds, and the model's time that passes.
PICTURES = """() => new Promise((done) => {
  const times = [], count = ({ detail }) => times.push(detail.t);
  addEventListener("rdsim-frame", count);
  setTimeout(() => {
    removeEventListener("rdsim-frame", count);
    done([times.length / 10, (times.at(-1) - times[0]) / 10]);
  }, 10000);
})"""
# Milliseconds from moving a slider until a state, and a dispersion curve, with the new value have been drawn.
RESPONSE = """([name, share]) => {
  const slider = document.querySelector(`[aria-label="Slider of ${name}"]`), began = performance.now();
  slider.value = share;
  slider.dispatchEvent(new Event("input"));
  const value = Number(document.querySelector(`[aria-label="Value of ${name}"]`).value);
  return Promise.all(["rdsim-frame", "rdsim-theory"].map((kind) => new Promise((done) => {
    const look = ({ detail }) => {
      if (detail.parameters[name] !== value) return;
      removeEventListener(kind, look);
      requestAnimationFrame(() => done(performance.now() - began));
    };
    addEventListener(kind, look);
  })));
}"""


def megabytes(process: subprocess.Popen) -> float:
    return int(re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[0]) / 1024


def main(minutes: int = 10) -> None:
    command = [sys.executable, "-m", "rdsim", "explore", "bd-cross", "--no-browser"]
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=folder) as server,
        sync_playwright() as playwright,
    ):
        try:
            browser = playwright.chromium.launch(
                executable_path=shutil.which("chromium"), args=["--disable-gpu"]
            )
            page = browser.new_page(viewport={"width": 1360, "height": 900})
            page.goto(server.stdout.readline().strip())
            page.wait_for_timeout(15_000)
            pictures, speeds = zip(*(page.evaluate(PICTURES) for _ in range(2)), strict=True)
            responses, memory = [], []
            for minute in range(minutes + 1):
                for turn in range(20 if minute == 0 else 60):
                    responses.append(
                        page.evaluate(RESPONSE, [("D1", "mu")[turn % 2], 0.49 + 0.004 * (turn % 7)])
                    )
                    page.wait_for_timeout(800)
                memory.append(megabytes(server))
        finally:
            server.terminate()
    rows = [
        ("pictures a second", f"{statistics.mean(pictures):.1f}"),
        ("model time a second", f"{statistics.mean(speeds):.1f}"),
    ]
    for name, times in zip(("pattern", "dispersion curve"), zip(*responses, strict=True), strict=True):
        median, slow = statistics.median(times), statistics.quantiles(times, n=20)[-1]
        rows.append(
            (f"ms from a slider to the {name}: median, and 95th percentile", f"{median:.0f}, {slow:.0f}")
        )
    table(
        ["measure", "value"],
        [*rows, ("the server's MB, each minute", " ".join(f"{size:.0f}" for size in memory))],
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
