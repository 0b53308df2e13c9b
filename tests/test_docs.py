import argparse
import inspect
import re
from pathlib import Path

import pytest

import vip_stim
from vip_stim._cli.parser import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = [
    pytest.param(code, id=f"{page.stem}-{number}")
    for page in PAGES
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))
]


@pytest.mark.filterwarnings("default")  # these import VIP as users do
@pytest.mark.parametrize("code", EXAMPLES)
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


@pytest.mark.parametrize(
    "module", [vip_stim, vip_stim.noise, vip_stim.diagnostics, vip_stim.datasets]
)
def test_the_api_page_has_every_public_name_and_argument(module):
    words = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text("utf-8")))
    for name in set(module.__all__) - {"__version__"}:
        assert name in words
        if inspect.isfunction(function := getattr(module, name)):
            assert set(inspect.signature(function).parameters) <= words


def test_the_command_line_page_has_every_flag_and_its_examples_parse():
    page, parser = (ROOT / "docs/cli.md").read_text("utf-8"), build_parser()
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    for command in commands.choices.values():
        for action in command._actions[1:]:
            assert not action.option_strings or action.option_strings[-1] in page
    lines = re.findall(r"^vip-stim (.*)", page, re.M)
    assert [parser.parse_args(line.split()).command for line in lines] == list(commands.choices)


def test_the_citation_and_the_changelog_name_this_version():
    assert f"version: {vip_stim.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"## {vip_stim.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
