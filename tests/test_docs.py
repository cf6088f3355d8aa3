"""Every Python block in the manual runs, and so do the examples."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxspatial as js

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.filterwarnings("ignore::jaxspatial.WeakInstrumentWarning")
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_a_pages_examples_run_in_order(page):
    namespace = {"__name__": "manual"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), namespace)
    assert namespace["js"] is js


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_manual_names_everything_public():
    manual = "".join(page.read_text() for page in PAGES if page.name != "api.md")
    modules = [getattr(js, name) for name in js.__all__ if hasattr(getattr(js, name), "__all__")]
    names = [name for module in (js, *modules) for name in module.__all__]
    assert [name for name in names if name not in manual] == []


def test_the_api_reference_is_current():
    render = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["render"]
    assert (ROOT / "docs" / "api.md").read_text() == render(), "run python docs/make_api.py"


def test_the_sweep_pages_spec_runs(tmp_path):
    page = (ROOT / "docs" / "sweeps.md").read_text()
    (tmp_path / "spec.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    assert set(js.sweep.run("spec.toml", replications=2).table["used"]) == {2}


def test_the_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["demo.py"])
    runpy.run_path(str(ROOT / "examples" / "demo.py"))
    printed = capsys.readouterr().out
    assert all(part in printed for part in ("illustrative", "beta[NOX]", "islands: 4"))
    assert (tmp_path / "output" / "spatial_effects.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted({path.stem for path in (ROOT / "examples").glob("*.py")} - {"demo"})
)
def test_the_other_examples(name, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert list((tmp_path / "output").glob("*.png"))
