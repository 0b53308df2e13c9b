import argparse
import inspect
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import vip_stim
from vip_stim._cli.parser import build_parser, parse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = [
    pytest.param(code, id=f"{page.stem}-{number}")
    for page in PAGES
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))
]


def public_names(module):
    for name in module.__all__:
        member = getattr(module, name)
        if inspect.ismodule(member):
            yield from public_names(member)
        elif name != "__version__":
            yield f"{module.__name__}.{name}", (module, member)


PUBLIC = dict(public_names(vip_stim))


@pytest.mark.filterwarnings("default")  # these import VIP as users do
@pytest.mark.parametrize("code", EXAMPLES)
@pytest.mark.slow
def test_examples_run(code, request, tmp_path, monkeypatch):
    if "load_betapic" in code:
        monkeypatch.setenv("VIP_STIM_DATA", str(request.getfixturevalue("data_folder")))
    monkeypatch.chdir(tmp_path)
    exec(code, {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented_with_its_arguments_and_fields(name):
    module, member = PUBLIC[name]
    text = member.__doc__
    assert text
    assert not text.startswith(f"{member.__name__}(")  # what Python writes for a bare record
    if inspect.isclass(member) and issubclass(member, Warning):
        return
    if module is vip_stim.diagnostics:  # its functions share their arguments
        text += module.__doc__
    arguments = inspect.signature(member).parameters.values()
    named = {a.name for a in arguments if a.kind != a.VAR_KEYWORD and a.name[0] != "_"}
    missing = named - set(re.findall(r"\w+", text))
    assert not missing


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    if not find_spec("sphinx"):
        pytest.skip("the extra 'docs' is not installed")
    folder = tmp_path_factory.mktemp("docs") / "site"
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "-c", "docs", ".", folder]
    subprocess.run(command, cwd=ROOT, check=True)
    return folder


@pytest.mark.slow
def test_the_site_has_an_entry_for_every_public_name(site):
    entries = set(re.findall(r'<dt [^>]*id="(.*?)"', (site / "docs/api.html").read_text("utf-8")))
    assert not set(PUBLIC) - entries
    assert "vip_stim.DetectionResult.write" in entries


@pytest.mark.slow
def test_the_site_has_every_page_and_loads_nothing_from_elsewhere(site):
    for source in [*PAGES, ROOT / "CHANGELOG.md", *ROOT.glob("notebooks/*.ipynb")]:
        page = site / source.relative_to(ROOT).with_suffix(".html")
        loaded = re.findall(
            r'<(?:script|link|img) [^>]*(?:src|href)="(.*?)"', page.read_text("utf-8")
        )
        assert loaded
        assert [url for url in loaded if not (page.parent / url.split("?")[0]).exists()] == []


def test_the_command_line_page_has_every_flag_and_its_examples_parse():
    page, parser = (ROOT / "docs/cli.md").read_text("utf-8"), build_parser()
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    for command in commands.choices.values():
        for action in command._actions[1:]:
            assert not action.option_strings or action.option_strings[-1] in page
    lines = re.findall(r"^vip-stim (.*)", page, re.M)
    assert [parse(line.split()).command for line in lines] == list(commands.choices)


def test_the_citation_and_the_changelog_name_this_version():
    assert f"version: {vip_stim.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"## {vip_stim.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
