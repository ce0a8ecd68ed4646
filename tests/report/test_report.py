"""Reports as a reader meets them: opened from a file in headless Chromium, and clicked."""

import html
import json
import re
import shlex
import subprocess

import pytest
import xarray as xr

import rdsim
from tests.results import TURING, made_up, small_sweep
from tests.support import CHROMIUM, OFFLINE

# The report's own policy allows no other script, so a second local page drives it through a frame.
DRIVER = """<iframe src="{page}" width="1100" height="800"></iframe><pre id="answer"></pre><script>
onload = async () => {{
  const page = frames[0].document, $ = (selector) => page.querySelector(selector);
  const answer = await (async () => {{ {script} }})().catch(String);
  document.getElementById("answer").textContent = JSON.stringify(answer);
}};
</script>"""


def browse(page, script):
    if CHROMIUM is None:
        pytest.skip("Chromium is not installed")
    driver = page.with_name("driver.html")
    driver.write_text(DRIVER.format(page=page.name, script=script))
    flags = "--headless --no-sandbox --disable-gpu --allow-file-access-from-files --virtual-time-budget=3000 --dump-dom"
    command = [CHROMIUM, *flags.split(), *OFFLINE]
    command += [f"--user-data-dir={page.parent / 'profile'}", driver.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    return json.loads(html.unescape(re.search(r'<pre id="answer">(.*?)</pre>', shown, re.S)[1]))


def element(page, name):
    return html.unescape(re.search(rf'<pre id="{name}">(.*?)</pre>', page.read_text(), re.S)[1])


@pytest.mark.slow
def test_a_run_has_a_working_slider_and_users_text_stays_text(tmp_path):
    hostile = '</script><img id="planted" src="x"> $style & <b>'
    result = rdsim.run({**TURING, "name": hostile, "description": hostile})
    page = rdsim.report(result, tmp_path / "run.html")
    assert not re.search(r'(src|href)="(?!data:)|url\(|@import', page.read_text())
    seen = browse(
        page,
        """const last = $("#frame").src, clocks = [$("#clock").textContent];
        $("#slider").value = 1;
        $("#slider").dispatchEvent(new Event("input"));
        clocks.push($("#clock").textContent);
        const changed = $("#frame").src != last;
        $("#play").click();
        await new Promise((done) => setTimeout(done, 100));
        $("#play").click();
        return {clocks, changed, played: $("#slider").value != 1, title: $("h1").textContent, planted: !!$("#planted"),
                dispersion: $("#dispersion img").naturalWidth > 300, text: page.body.innerText};""",
    )
    text = seen.pop("text")
    expected = {"changed": True, "played": True, "title": hostile, "planted": False, "dispersion": True}
    assert seen == {"clocks": ["t = 10", "t = 2.5"], **expected}
    assert TURING["equations"]["v"] in text and '<div class="equation"' in page.read_text()
    (tmp_path / "case.toml").write_text(element(page, "case"))
    xr.testing.assert_equal(rdsim.run(tmp_path / "case.toml"), result)


@pytest.mark.slow
def test_a_click_on_a_sweeps_map_shows_that_member(tmp_path, cli):
    result = small_sweep()
    page = rdsim.report(result, tmp_path / "sweep.html")
    (tmp_path / "case.toml").write_text(element(page, "case"))
    assert cli(*shlex.split(element(page, "command"))[1:]).code == 0
    xr.testing.assert_equal(rdsim.open_result("result.zarr").load(), result)
    seen = browse(
        page,
        """const look = () => [$("#member").textContent, $("#patterns figcaption").innerText, $("#patterns img").src];
        const views = [look()];
        page.querySelectorAll("#map button")[2].click();  // the top right
        views.push(look());
        $("#others select").selectedIndex = 1;
        $("#others select").dispatchEvent(new Event("change"));
        return [...views, look()];""",
    )
    for (title, caption, _), (d, b, seed) in zip(
        seen, [(2, 0.9, 0), (40, 1.2, 0), (40, 1.2, 1)], strict=True
    ):
        member = result.sel(d=d, b=b, seed=seed)
        assert title == f"d = {d}, b = {b}, seed = {seed}: {member.outcome.item()}"
        if d == 40:
            assert caption.split() == [f"{member.u[-1].min():.4g}", "u", f"{member.u[-1].max():.4g}"]
    assert len({picture for _, _, picture in seen}) == 3


def test_what_is_missing_or_failed_is_said(tmp_path):
    result = made_up(
        {"x": 4}, frames=2, case={"model": {"python": "Model"}}, status="failed", message="u blew up"
    )
    text = rdsim.report(result, tmp_path / "a.html").read_text()
    for sentence in ("failed run. u blew up", "Not drawn: the model was given as Python", "pass them again"):
        assert sentence in text


def test_a_map_from_the_command_line(cli, tmp_path):
    rdsim.linear_sweep(TURING, {"d": [2, 20], "b": [0.9, 1.1]}, tmp_path / "map.zarr")
    assert cli("report", "map.zarr", "--json").json == {"output": "map.html"}
    assert "varied from 2 to 20" in (tmp_path / "map.html").read_text()
    assert cli("report", "map.zarr").code == 2
