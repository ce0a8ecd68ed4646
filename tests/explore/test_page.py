"""The explorer as a user meets it: started from the command line, and worked in Chromium."""

import shlex
import signal
import subprocess
import sys

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import rdsim
from tests.support import CHROMIUM, OFFLINE

pytestmark = [pytest.mark.slow, pytest.mark.optimised]
expect.set_options(timeout=90_000)

CASE = """
name = "<img src=x id=planted>"
equations = { u = "laplace(u) + a - (b + 1)*u + u^2*v", v = "D*laplace(v) + b*u - u^2*v" }
parameters = { a = 2, b = 1.5, D = 10 }
domain = { x = [0, 24], y = [0, 24], cells = 32 }
time = { end = 300, frames = 3 }
"""


@pytest.fixture
def visit(tmp_path):
    if CHROMIUM is None:
        pytest.skip("Chromium is not installed")
    servers, faults = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu", *OFFLINE])

        def start(*arguments, width=1300):
            command = [sys.executable, "-m", "rdsim", "explore", *arguments, "--no-browser"]
            servers.append(subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True))
            page = browser.new_page(viewport={"width": width, "height": 900})
            page.on("pageerror", faults.append)
            page.on("console", lambda message: faults.append(message.text))
            page.add_init_script('addEventListener("rdsim-frame", ({ detail }) => (window.frame = detail))')
            page.goto(servers[-1].stdout.readline().strip())
            return page

        yield start
        browser.close()
    for server in servers:
        server.send_signal(signal.SIGINT)
        server.communicate(timeout=60)
        assert server.returncode == 0
    assert faults == []


def until(page, condition):
    """Playwright's own waiting evaluates text, which the page's policy forbids."""
    for _ in range(900):
        if page.evaluate(f"() => Boolean(window.frame && ({condition}))"):
            return
        page.wait_for_timeout(100)
    pytest.fail(f"{condition} never held. {page.inner_text('#notices')}")


def picture(page, selector):
    return page.locator(selector).first.evaluate("(canvas) => canvas.toDataURL()")


def test_sliding_painting_editing_and_saving(visit, tmp_path, cli):
    (tmp_path / "case.toml").write_text(CASE)
    page, contrast = visit("case.toml"), "frame.panels[0].high - frame.panels[0].low"
    expect(page.locator("#regime")).to_have_text("stable")
    until(page, f"{contrast} < 1e-3")
    assert page.inner_text("h1") == "<img src=x id=planted>" and not page.locator("#planted").count()

    curve, pattern = picture(page, "#dispersion"), picture(page, ".picture canvas")
    page.get_by_label("Slider of b").fill("0.7")
    expect(page.locator("#regime")).to_contain_text("turing")
    until(page, f"{contrast} > 1")
    assert picture(page, "#dispersion") != curve and picture(page, ".picture canvas") != pattern

    page.get_by_label("Parameter across").select_option("b")
    page.get_by_label("Parameter upwards").select_option("D")
    expect(page.locator("#map-legend")).to_contain_text("turing")
    page.locator("#map").click(position={"x": 70, "y": 60})
    expect(page.locator("#regime")).to_have_text("stable")
    until(page, f"frame.parameters.D > 10 && {contrast} < 1e-3")

    page.click("#pause")
    until(page, "frame.paused")
    page.get_by_label("Add", exact=True).check()
    page.locator(".picture canvas").first.click(position={"x": 30, "y": 30})
    until(page, f"{contrast} > 0.5")

    page.get_by_title("equations.u").click()
    field = page.get_by_label("equations.u")
    field.fill("laplace(u) + <b id=planted>")
    field.press("Enter")
    expect(page.locator(".entry .error:visible")).to_contain_text("<b id=planted>")
    field.fill("laplace(u) + 2*a - (b + 1)*u + u^2*v")
    field.press("Enter")
    until(page, "frame.model == 2")
    expect(page.locator("#equilibria td").first).to_have_text("4")
    assert (
        not page.locator(".entry .error:visible, #planted").count()
        and page.locator("#entries math mfrac").count()
    )

    page.click("#save-case")
    words = shlex.split(page.locator("#notices code").inner_text())
    assert cli(*words[1:]).code == 0
    u = rdsim.open_result(words[-1]).u
    assert u.time[0] == page.evaluate("() => frame.t") > 0
    painted = u[0].where(u[0] == u[0].max(), drop=True)
    assert painted.x < 4 and painted.y > 20
    np.testing.assert_allclose(u[-1], 4, rtol=1e-3)


def test_the_gallery_and_a_blow_up_on_a_phone(visit):
    page = visit(width=380)
    page.locator("#gallery [name=holling-iii]").click()
    until(page, "frame.t > 0")
    assert page.evaluate("() => document.documentElement.scrollWidth") <= 380
    name = next(iter(rdsim.load_case("holling-iii").species))
    page.get_by_title(f"equations.{name}").click()
    page.get_by_label(f"equations.{name}").fill(f"1 + {name}^2")
    page.click("#apply")
    expect(page.locator("#failure")).to_be_visible()
    page.click("#restore")
    expect(page.locator("#failure")).to_be_hidden()
    expect(page.locator("#pause")).to_have_text("Run")
