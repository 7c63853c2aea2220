"""The manual's code runs, and prints what the manual says."""

import re

import pytest
from support import ROOT, approx

import jaxis
from jaxis.__main__ import main

PAGES = [
    path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in path.read_text(encoding="utf-8")
]


def numbers(text):
    return [float(found.replace(",", "")) for found in re.findall(r"-?\d[\d,]*\.?\d*(?:e[+-]?\d+)?", text)]


@pytest.mark.manual
@pytest.mark.filterwarnings("ignore::DeprecationWarning:numpyro")
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_code_blocks(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scope = {}
    blocks = re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", page.read_text(encoding="utf-8"), re.DOTALL)
    for code, output in blocks:
        exec(code, scope)
        printed = capsys.readouterr().out
        if output:  # Later digits may differ between processors and versions of JAX.
            assert numbers(printed)[0] == approx(numbers(output)[0], rel=0.05), printed


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for file, section in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            if section:
                headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
                assert section in [heading.lower().replace(" ", "-") for heading in headings], f"{page.name}: {section}"


@pytest.mark.across_versions
@pytest.mark.usefixtures("optimised")
def test_main_job(capsys):
    main([])
    rows = {line[:16].strip(): numbers(line[16:]) for line in capsys.readouterr().out.splitlines()}
    assert rows["variance ratio"][1] > 15_000 and 93 <= rows["95% coverage"][1] <= 97


def test_help_lists_the_gallery(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    listing = capsys.readouterr().out
    assert all(name in listing for name in jaxis.gallery.names())
