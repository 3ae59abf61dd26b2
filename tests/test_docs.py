"""Runs every snippet of the README and the docs, and keeps their tables in step with the code."""

import re
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import dask
import distributed
import numpy as np
import pandas as pd
import psutil
import pytest
import yaml
from toy import Toy

from pestpp_surrogate.pest.options import NOT_APPLYING, USED
from pestpp_surrogate.runs.model_run.watchdog import kill_tree
from pestpp_surrogate.settings import PaperSettings, Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A case with the results of both tools, its truth and a scenario."""
    root = tmp_path_factory.mktemp("docs")
    toy = Toy(root / "case").write()
    Toy(root / "drought").write()
    toy.run(budget=60)
    for path in toy.folder.glob("case_kldnn.[0-9].*.csv"):
        shutil.copy(path, path.with_name(path.name.replace("_kldnn", "")))
    pd.Series(toy.truth, toy.par.index).to_csv(toy.folder / "truth.par.csv")
    return root


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if {kind for kind, _ in snippets(page)} - {"text"}],
    ids=lambda page: page.name,
)
@pytest.mark.slow
@pytest.mark.usefixtures("mf6")
def test_every_snippet_runs(page, finished, tmp_path, monkeypatch):
    folder = shutil.copytree(finished, tmp_path / "copy") / "case"
    monkeypatch.chdir(folder)
    (folder / "case_kldnn.toml").write_text('listen = "127.0.0.1"')
    names = {}
    for language, text in snippets(page):
        if page.name == "clusters.md":
            # Each way to launch makes the prior runs anew, and trains nothing.
            toy = Toy(folder)
            toy.options |= {"noptmax": -1, "overdue_giveup_fac": 1000}
            shutil.rmtree(toy.write().folder / "case_kldnn.store", ignore_errors=True)
        if language == "python":
            if page.name == "tutorial.md" and "pestpp_surrogate.run(" in text:
                shutil.copy(ROOT / "tests" / "quick_forward_run.py", "template/forward_run.py")
            exec(text, names)
        elif language == "toml":
            toy = Toy(tmp_path / "settings").write()
            toy.put("case_kldnn.toml", text)
            assert toy.case().settings != Settings()
        elif language == "yaml":
            with dask.config.set(dask.config.merge(dask.config.config, yaml.safe_load(text))):
                security = distributed.Security()
            assert (security.require_encryption, security.tls_client_key) == (True, "dask.key")
        elif language == "text":
            continue  # What the screen shows.
        elif language == "bash":
            # A job script, which only a batch system can run.
            if sys.platform != "win32" and shutil.which("bash"):
                subprocess.run(["bash", "-n"], input=text.encode(), check=True, timeout=60)
        else:
            assert language == "sh"
            run_commands(text)
    if page.name == "README.md":
        scores = pd.read_csv("freyberg_run/freyberg_kldnn.compare.csv", index_col=0)
        ours, prior = scores["pestpp-surrogate"], scores["prior"]
        assert ours["parameters: rmse"] < 0.9 * prior["parameters: rmse"]
        assert ours["forecasts: rmse"] < prior["forecasts: rmse"] / 2
        assert 0.88 < ours["parameters: coverage"] < 0.99
        assert ours["median phi per observation"] < 1.3
    if page.name == "tutorial.md":
        check_tutorial(names)


def check_tutorial(names):
    wetland, true_change = names["wetland"], names["true_change"]
    assert names["result"].phi.median() < 3 * 24
    for band, true in (
        (names["result"].bands.loc[wetland], names["true"][wetland]),
        (names["pumping"].change_bands.loc[wetland], true_change),
    ):
        assert abs(band["mean"] - true) < 3 * band["std"] < 0.4
    assert names["pumping"].change[wetland].mean() == pytest.approx(-1.5, abs=0.15)
    mapped = names["found"].tables["k_layer1"]["log10_mean"]
    assert np.corrcoef(mapped, np.log10(names["true_k"]).ravel())[0, 1] > 0.5
    if "answer" in names:
        assert names["answer"].decisions["rate"] == pytest.approx(1200, rel=0.1)
        assert names["answer"].bands.loc[wetland, "chance below lowest"] < 0.2


def run_commands(text):
    """Leaves out installing and pytest itself, which `.ci/run` does, and a missing pestpp-swp."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        text = re.sub("8786|4004", str(free.getsockname()[1]), text)
    background = []
    try:
        for command in text.strip().splitlines():
            words = shlex.split(command, comments=True)
            if (
                not words
                or words[0] in ("pip", "pytest")
                or ("pestpp-swp" in command and not shutil.which("pestpp-swp"))
            ):
                continue
            if words[-1] == "&":
                background.append(psutil.Popen(words[:-1], stderr=subprocess.DEVNULL))
            else:
                done = subprocess.run(words, capture_output=True, text=True, timeout=800)
                assert done.returncode == 0, done.stdout + done.stderr
    finally:
        for process in background:
            kill_tree(process.pid)
            process.wait()


def test_every_option_and_setting_is_documented():
    options = (ROOT / "docs" / "your-set-up.md").read_text(encoding="utf-8")
    listed = [
        p
        for why, patterns in NOT_APPLYING.items()
        if "another" not in why
        for p in patterns.split()
    ]
    assert [name for name in [*USED, *listed] if f"`{name}`" not in options] == []
    settings = (ROOT / "docs" / "settings.md").read_text(encoding="utf-8")
    assert [
        n for n in [*Settings.model_fields, *PaperSettings.model_fields] if f"`{n}`" not in settings
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def anchors(page):
    """As GitHub makes them from the headings."""
    text = re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))
    headings = re.findall(r"(?m)^#+ (.*)", text)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_heading(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text(encoding="utf-8"))
    assert [
        f"{file}#{anchor}"
        for file, anchor in links
        if anchor not in anchors(page.parent / (file or page.name))
    ] == []
