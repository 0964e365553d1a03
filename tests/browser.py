"""A page in a real browser, with no network."""

import html
import json
import os
import re
import shutil
import subprocess

from tests.conftest import require

FLAGS = "headless disable-gpu disable-quic no-first-run disable-background-networking"
FLAGS += " disable-component-update disable-sync dump-dom"


def in_chromium(page, script, scratch):
    """What `script` returns once the page has loaded."""
    require(chromium := shutil.which("chromium"), "no chromium on PATH")
    probe = f"onload = () => {{ document.title = JSON.stringify((() => {{ {script} }})()); }}"
    (probed := page.with_name("probed.html")).write_text(
        page.read_text().replace("</body>", f"<script>{probe}</script></body>")
    )
    flags = FLAGS.split() + ["no-sandbox"] * (os.geteuid() == 0)  # as root it starts only so
    command = [chromium, *(f"--{flag}" for flag in flags), f"--user-data-dir={scratch}"]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", probed.as_uri()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    title = re.search("<title>(.*)</title>", done.stdout)
    assert title, done.stderr
    return json.loads(html.unescape(title[1]))
