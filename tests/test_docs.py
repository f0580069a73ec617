"""Every example in the README and the manual runs, and every link and name in them leads somewhere.

A page's `python` and `sh` blocks run in order, in an empty folder. A `toml` or `csv` block opens with `# NAME`, and is
written there as that file. Any other block is output or an equation. Code that cannot run in a test follows a comment
that gives the reason: `<!-- not run: it needs a Slurm cluster -->`.
"""

import ast
import os
import pkgutil
import re
import subprocess
import sys
import textwrap
import warnings
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import pytest
from folders import ROOT
from markdown_it import MarkdownIt

import jaxisrs as ji

DOCS = ROOT / "docs"
README = ROOT / "README.md"
REFERENCE = sorted(DOCS.glob("reference/*.md"))  # its examples are the docstrings', and are tested with them
PAGES = [README, *sorted(DOCS.rglob("*.md"))]
# These teach no task: they list other pages, or give equations, measurements and the layout of the source.
WITHOUT_EXAMPLES = {"index.md", "notebooks.md", "physics.md", "accuracy.md", "performance.md", "architecture.md"}
GUIDES = [page for page in PAGES if page not in REFERENCE and page.name not in WITHOUT_EXAMPLES]

NOT_RUN = re.compile(r"<!-- not run: \w+( \S+){2,} -->")
FILE_NAME = re.compile(r"# (\S+\.(?:toml|csv))\n")
COMMAND = re.compile(r"(^|[$;|&'\"] ?)\s*(\S*/)?(jaxisrs|make|pip|python3?|pytest|jupyter|mkdocs) +[-\w.]", re.M)
PYTHON = re.compile(r"^\s*(>>> |import \w|from [\w.]+ import )|\b(ji|jaxisrs|jax|jnp)\.[\w.]+\(", re.M)
SOURCE_PATH = re.compile(r"(?<![\w/.])((?:jaxisrs|tests|benchmarks|notebooks)/[\w./-]*\.(?:py|ipynb))(?:::(\w+))?")


class Block(NamedTuple):
    language: str
    text: str
    line: int
    is_excused: bool

    @property
    def runs(self):
        return self.language in ("python", "sh") and not self.is_excused


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


def tokens_of(markdown):
    return MarkdownIt().enable("table").parse(markdown)


def inline_tokens(page):
    return [child for token in tokens_of(page.read_text(encoding="utf-8")) for child in token.children or ()]


def blocks_of(markdown):
    """Every block that shows as code, whether it is fenced, indented or HTML."""
    blocks = []
    previous = ""
    for token in tokens_of(markdown):
        is_html_code = token.type == "html_block" and re.search(r"<(pre|code)\b", token.content)
        if token.type in ("fence", "code_block") or is_html_code:
            text = re.sub(r"<[^>]*>", "", token.content) if is_html_code else token.content
            blocks.append(Block(token.info.strip(), text, token.map[0] + 1, bool(NOT_RUN.fullmatch(previous))))
        previous = token.content.strip()
    return blocks


def is_code(block):
    if COMMAND.search(block.text) or PYTHON.search(block.text):
        return True
    try:
        tree = ast.parse(textwrap.dedent(block.text))
    except SyntaxError:
        return False
    return any(isinstance(node, ast.Call | ast.FunctionDef | ast.ClassDef) for node in ast.walk(tree))


def idle_code(markdown):
    """The blocks that hold code or a file, but that neither run, nor are written, nor say why."""
    idle = []
    for block in blocks_of(markdown):
        is_file = block.language in ("toml", "csv") and FILE_NAME.match(block.text)
        is_output = block.language in ("text", "") and not is_code(block)
        if not (block.runs or block.is_excused or is_file or is_output):
            idle.append(block)
    return idle


def link_targets(page):
    targets = [token.attrs.get("href") or token.attrs.get("src") for token in inline_tokens(page)]
    return [target.split("#")[0] for target in targets if target and not re.match(r"https?:|#", target)]


@pytest.mark.slow
@each([page for page in PAGES if page not in REFERENCE])
def test_the_examples_run(page, tmp_path, monkeypatch):
    """Pages share this process, and so its programs. An example that warns fails, as any test does."""
    if page.name == "gnpy.md":
        pytest.importorskip("gnpy")
        warnings.simplefilter("ignore", ji.InputWarning)  # every import says what it approximated
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {"__name__": "__main__"}
    for block in blocks_of(page.read_text(encoding="utf-8")):
        if block.runs and block.language == "python":
            exec(compile("\n" * block.line + block.text, page, "exec"), names)
        elif block.runs:
            subprocess.run(["bash", "-euo", "pipefail", "-c", block.text], check=True)
        elif name := FILE_NAME.match(block.text):
            Path(name[1]).write_text(block.text, encoding="utf-8")
    plt.close("all")


@each(GUIDES)
def test_a_guide_has_an_example_that_runs(page):
    assert any(block.runs for block in blocks_of(page.read_text(encoding="utf-8")))


@each(PAGES)
def test_no_code_is_shown_without_running(page):
    assert idle_code(page.read_text(encoding="utf-8")) == []


@pytest.mark.parametrize(
    "markdown",
    [
        "```text\njaxisrs snr line.toml\n```",
        "```text\n$ make test\n```",
        "```text\nbest = ji.optimize(link, …)\n```",
        "```\nprint(result)\n```",
        "```py\nx = 1\n```",
        "```bash\nls\n```",
        "```toml\nversion = 1\n```",
        "~~~text\nimport jaxisrs\n~~~",
        "Run:\n\n    jaxisrs snr line.toml",
        "1. Run:\n\n   ```text\n   jaxisrs snr line.toml\n   ```",
        "<pre>jaxisrs snr line.toml</pre>",
        "<!-- not run: -->\n```text\njaxisrs snr line.toml\n```",
    ],
)
def test_code_that_would_not_run_is_found(markdown):
    assert len(idle_code(markdown)) == 1


@each(PAGES)
def test_links_lead_to_files_of_the_site(page):
    for target in link_targets(page):
        path = (page.parent / target).resolve()
        assert path.exists(), target
        assert page == README or path.is_relative_to(DOCS), target


@each(PAGES)
def test_the_source_has_each_name_and_file_that_a_page_cites(page):
    for code in (token.content for token in inline_tokens(page) if token.type == "code_inline"):
        if dotted := re.match(r"(?:jaxisrs|ji)((?:\.\w+)+)", code):
            pkgutil.resolve_name("jaxisrs" + dotted[1])
        for path, test in SOURCE_PATH.findall(code):
            assert (ROOT / path).exists(), path
            assert not test or f"def {test}(" in (ROOT / path).read_text(encoding="utf-8"), test


def test_the_reference_has_each_public_name_once():
    text = "".join(page.read_text(encoding="utf-8") for page in REFERENCE)
    public = [*ji.__all__, *(f"plot.{name}" for name in ji.plot.__all__)]
    assert sorted(re.findall(r"^::: jaxisrs\.(\S+)", text, re.M)) == sorted(public)


def test_the_readme_lists_every_page():
    listed = {ROOT / target for target in link_targets(README)}
    assert set(DOCS.glob("*.md")) - listed == {DOCS / "index.md"}
