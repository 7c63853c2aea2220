import runpy

import pytest
from support import ROOT, run_python

pytestmark = pytest.mark.manual

EXAMPLES = sorted(ROOT.glob("examples/*.py"))


@pytest.mark.filterwarnings("ignore::DeprecationWarning:numpyro", "ignore::FutureWarning:arviz")
@pytest.mark.parametrize("path", [path for path in EXAMPLES if path.stem != "cluster"], ids=lambda path: path.stem)
def test_example_runs_without_a_warning(path, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out


def test_cluster_example_on_one_machine():
    assert "none flagged" in run_python(ROOT / "examples" / "cluster.py")
