"""Turn the Markdown that reads on GitHub into the site, for MkDocs.

The site also gets the pages and pictures from outside docs/, and API pages from the docstrings. Equations become
MathML as it is built, so that a browser needs no script for them.
"""

import html
import re
from importlib import import_module
from pathlib import Path
from types import ModuleType

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
_FROM_OUTSIDE = ("*.md", "CITATION.cff", "LICENSE", "figures/*.png", "examples/*.ipynb", "tests/data/README.md")
_MODULES = ("", ".plot", ".algorithms", ".optim", ".kernels", ".mnist")
# `help` lists the settings below each function, which would fill a page several times over.
_SETTINGS = "\n\n## Settings\n\nThe [reference](../reference.md) lists every keyword of `**settings`."
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the files from outside docs/, as if they lay in it, and a page for each public module."""
    for path in (path for pattern in _FROM_OUTSIDE for path in ROOT.glob(pattern)):
        inclusion = InclusionLevel.INCLUDED if path.parent == ROOT else InclusionLevel.NOT_IN_NAV
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path), inclusion=inclusion))
    for suffix in _MODULES:
        files.append(File.generated(config, f"api/md{suffix}.md", content=_api_page(suffix)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Mend the links that lead into docs/ or out of it, since the site has both in one folder."""
    if "/" in page.file.src_uri:  # a page in a folder of its own
        return markdown.replace("../docs/", "../")
    return re.sub(r"\]\((docs/|\.\./)", "](", markdown)


def on_page_content(content: str, **_: object) -> str:
    """Replace the LaTeX of each equation by MathML."""

    def as_mathml(match: re.Match[str]) -> str:
        mathml = convert(html.unescape(match[2]).strip(), display="block" if match[1] == "div" else "inline")
        if "\\" in mathml:
            raise ValueError(f"an equation has a command that is not known: {match[2]}")
        return f"<p>{mathml}</p>" if match[1] == "div" else mathml

    return _EQUATION.sub(as_mathml, content)


def _api_page(suffix: str) -> str:
    module = import_module(f"manifold_dyn{suffix}")
    names = [name for name in module.__all__ if not isinstance(getattr(module, name), ModuleType | str)]
    entries = [f"::: {module.__name__}.{name}" for name in names]
    return "\n\n".join([f"# md{suffix}", module.__doc__ or "", *entries]) + ("" if suffix else _SETTINGS)
