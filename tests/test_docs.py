"""Run the code in the README and the tutorial, and check what their text says of it."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot as plt

import pymc_pmmh

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def run(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples" / "data", tmp_path / "examples" / "data")
    monkeypatch.chdir(tmp_path)

    def run_page(name):
        names = {}
        for block in re.findall(r"```python\n(.*?)```", (ROOT / name).read_text(), re.DOTALL):
            exec(block, names)
        return names

    yield run_page
    plt.close("all")


def test_readme(run):
    names = run("README.md")
    slope = names["idata"].posterior["beta"][..., 1]
    assert abs(slope.mean() - 2) < 4 * slope.std()
    assert names["idata"].posterior["x_unobserved"].shape[-1] == np.isnan(names["x_data"]).sum()


def test_tutorial(run):
    names = run("docs/tutorial.md")
    assert names["report"].parameters["r_hat"].max() < 1.05
    assert names["tipping"].tipping_point is None
    assert not names["completed"].to_dataframe().isna().any(axis=None)
    shown = re.findall(
        r"\d\.\d\d", (ROOT / "docs/tutorial.md").read_text().split("```text")[1].split("```")[0]
    )
    np.testing.assert_allclose(names["table"].to_numpy().ravel(), np.array(shown, float), atol=0.04)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_reference_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in pymc_pmmh.__all__ if f"`{name}" not in text] == []
