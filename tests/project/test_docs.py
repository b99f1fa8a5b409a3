"""The examples in the docs run and print what they say, and the links and paths in them lead somewhere."""

import ast
import json
import os
import pkgutil
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from oracles import ROOT

import manifold_dyn as md

MANUAL = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("tests/**/*.md")])


def read(path):
    return path.read_text(encoding="utf-8")


def page_id(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page, *languages):
    """Return the language and the code of each fenced block of `page` that is in one of `languages`."""
    found = re.findall(r"^```(\w+)\n(.*?)^```", read(page), re.S | re.M)
    return [(language, code) for language, code in found if language in languages]


def write_tutorial_toml():
    """Write the tutorial's study.toml, which other pages use too, into the current folder."""
    ((_, text),) = blocks(ROOT / "docs" / "tutorial.md", "toml")
    Path("study.toml").write_text(text)


@pytest.mark.parametrize("page", [page for page in MANUAL if blocks(page, "python", "sh")], ids=lambda page: page.name)
def test_examples(page, cli, capsys):
    write_tutorial_toml()
    names = {}
    for language, code in blocks(page, "python", "sh"):
        if language == "python":
            exec(code, names)
            assert capsys.readouterr().out.splitlines() == re.findall(r"# prints (.*)", code)
        else:
            for line in code.splitlines():
                assert cli("", *shlex.split(line.removeprefix("manifold-dyn ")))[0] == 0, line


def test_the_notebook_runs_and_shows_its_pictures(capsys):
    names = {}
    shown = []
    for cell in json.loads(read(ROOT / "examples" / "tour.ipynb"))["cells"]:
        if cell["cell_type"] == "code":
            *statements, last = ast.parse("".join(cell["source"])).body
            exec(compile(ast.Module(statements, []), "cell", "exec"), names)
            shown.append(eval(compile(ast.Expression(last.value), "cell", "eval"), names))
    assert [figure._repr_png_()[:4] for figure in shown if figure] == [b"\x89PNG"] * 4
    assert "agrees with the full matrix" in capsys.readouterr().out


def test_the_notebook_is_stored_with_its_outputs():
    cells = [cell for cell in json.loads(read(ROOT / "examples" / "tour.ipynb"))["cells"] if "outputs" in cell]
    assert [cell["execution_count"] for cell in cells] == [1, 2, 3, 4, 5]
    assert ["image/png" in cell["outputs"][-1].get("data", {}) for cell in cells] == [True, True, True, False, True]
    assert "agrees with the full matrix" in "".join(cells[3]["outputs"][0]["text"])


def test_the_contents_list_every_page():
    listed = set(re.findall(r"\]\(([\w-]+\.md)\)", read(ROOT / "docs" / "contents.md")))
    assert listed | {"contents.md"} == {page.name for page in ROOT.glob("docs/*.md")}


def test_the_site_has_equations_api_pages_and_search_and_fails_on_a_broken_link(tmp_path):
    def build(*options):
        command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path / "site", *options]
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)

    assert (built := build()).returncode == 0, built.stderr
    assert "<math" in read(tmp_path / "site" / "tutorial.html") and "$$" not in read(tmp_path / "site" / "model.html")
    assert "Run every combination" in read(tmp_path / "site" / "api" / "md.html")
    assert "phase retrieval" in read(tmp_path / "site" / "search" / "search_index.json")

    (tmp_path / "pages").mkdir()
    (tmp_path / "pages" / "page.md").write_text("# A page\n\n[a link](page.md#missing)")
    overrides = f"docs_dir: {tmp_path / 'pages'}\nnav: [page.md]\nhooks: []\nplugins: []"
    (tmp_path / "mkdocs.yml").write_text(f"INHERIT: {ROOT / 'mkdocs.yml'}\n{overrides}")
    assert (built := build("--config-file", tmp_path / "mkdocs.yml")).returncode and "#missing" in built.stderr


def test_the_version_is_the_latest_of_the_changelog():
    assert re.search(r"## (.*)", read(ROOT / "CHANGELOG.md"))[1] == md.__version__
    assert f"version: {md.__version__}\n" in read(ROOT / "CITATION.cff")


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def named_paths(text):
    """Return the words of `text` that name a module, a private folder, or a path in the repository."""
    words = {word.rstrip(".") for word in re.findall(r"[\w./*-]+", re.sub(r"https?://\S+", "", text))}
    ours = r"\w\.py$|(^|/)_[a-z]\w*/|^(src|tests|scripts|\.ci|\.github)/"
    return {word.removeprefix("../") for word in words if re.search(ours, word)}


def exists(name):
    """Return True if `name` is a path from the root, or the end of a path in the source, the tests or the scripts."""
    patterns = [name, *(f"{folder}/**/{name}" for folder in ("src", "tests", "scripts"))]
    # A folder that was moved can linger, holding only compiled files.
    return any(
        path.is_file() or any(child.name != "__pycache__" for child in path.iterdir())
        for pattern in patterns
        for path in ROOT.glob(pattern.rstrip("/"))
    )


# The changelog describes earlier releases, whose files may be gone.
@pytest.mark.parametrize("page", [page for page in PAGES if page.name != "CHANGELOG.md"], ids=page_id)
def test_named_files_and_private_modules_exist(page):
    assert sorted(name for name in named_paths(read(page)) if not exists(name)) == []
    for name in re.findall(r"manifold_dyn\._[\w.]*\w", read(page)):
        pkgutil.resolve_name(name)


# Only the second of two tasks ever starts. scripts/checks/check_launchers.py runs the same scripts on a real Slurm.
SRUN = """#!/bin/bash
while [[ $1 == --* ]]; do shift; done
SLURM_STEP_NUM_TASKS=2 SLURM_PROCID=1 exec "$@"
"""


def test_slurm_scripts(cli, tmp_path):
    write_tutorial_toml()
    Path("study.toml").write_text(Path("study.toml").read_text() + "chunk_cells = 1024\n")
    Path("srun").write_text(SRUN)
    Path("srun").chmod(0o755)
    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path}
    (_, array), (_, hosts) = blocks(ROOT / "docs" / "clusters.md", "bash")

    task = {"SLURM_ARRAY_TASK_ID": "2", "SLURM_ARRAY_TASK_COUNT": "3"}
    subprocess.run(["bash", "-c", array], env=environment | task, check=True, timeout=200)
    assert md.status("study.zarr")["pending"] == 6 * 1024
    done = subprocess.run(["bash", "-c", hosts], env=environment, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and "process 1 of 2" in done.stdout, done.stderr
    assert md.status("study.zarr")["pending"] == 0
