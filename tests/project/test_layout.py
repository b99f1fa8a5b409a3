import ast
import inspect
import re

import pytest
from oracles import ROOT

import manifold_dyn as md
from manifold_dyn.algorithms._named import BUILT_IN

SOURCE = ROOT / "src" / "manifold_dyn"
# A part may import from the rows below its own, and from none beside it.
LAYERS = [
    {"__main__"},
    {"_cli"},
    {"__init__"},
    {"plot", "mnist", "kernels"},
    {"_api"},
    {"_results"},
    {"_execution"},
    {"_analysis"},
    {"_config"},
    {"algorithms", "_backends"},
    {"_engines", "_files"},
    {"_integrate", "optim"},
    {"_model"},
    {"_fields"},
    {"_formula", "_lapack", "_process", "_values"},
    {"_errors", "_status", "_traits", "_version", "_waiting"},
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}


def imported_parts(path):
    package = path.relative_to(SOURCE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level > len(package):
            names = [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]
            yield from (name if name in (*DEPTH, "_compat", "_explorer") else "__init__" for name in names)
        elif isinstance(node, ast.Import | ast.ImportFrom) and "manifold_dyn" in ast.unparse(node):
            yield "__init__"


def test_imports_point_down():
    edges = {
        (path.relative_to(SOURCE).parts[0].removesuffix(".py"), target)
        for path in SOURCE.rglob("*.py")
        for target in imported_parts(path)
    }
    edges = {edge for edge in edges if "_compat" not in edge and "_explorer" not in edge}
    assert ("_execution", "_engines") in edges
    assert [edge for edge in edges if DEPTH[edge[0]] >= DEPTH[edge[1]]] == []
    assert ("_backends", "_engines") not in edges, "backends know no equations"


def test_earlier_releases_enter_only_where_arguments_and_results_do():
    users = {path.relative_to(SOURCE).parts[0] for path in SOURCE.rglob("*.py") if "_compat" in imported_parts(path)}
    assert users == {"__init__.py", "_config", "_api", "_results"}


def test_the_explorer_uses_the_public_interface_only():
    for path in (SOURCE / "_explorer").glob("*.py"):
        assert set(imported_parts(path)) <= {"__init__"}
        assert not re.search(r"(md|manifold_dyn)[.\w]*\._", path.read_text())


def test_only_the_run_spec_decodes_a_results_settings():
    decoding = re.compile(r"""json\.loads\([^)]*"(settings|axes|optimizers|schedules)\"""")
    assert [path.name for path in SOURCE.rglob("*.py") if decoding.search(path.read_text())] == ["spec.py"]


def test_the_reduced_engine_borrows_no_gradient():
    for path in (SOURCE / "_engines" / "reduced").glob("*.py"):
        assert "population_gradient" not in path.read_text() and "sampled_loss_and_gradient" not in path.read_text()


def test_every_deliberate_error_is_told_from_a_fault():
    assert [path for path in SOURCE.rglob("*.py") if re.search(r"\b(Value|Type)Error\(", path.read_text())] == []


def test_no_engine_or_plan_knows_an_algorithm_by_name():
    for part in ("_results", "_execution", "_backends", "_engines", "_integrate", "_model"):
        for path in (SOURCE / part).rglob("*.py"):
            texts = {node.value for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant)}
            assert not texts & set(BUILT_IN), path


def test_scripts_use_the_public_interface_only():
    scripts = set((ROOT / "scripts").rglob("*.py"))
    for path in scripts - set((ROOT / "scripts" / "compilation").iterdir()):  # which lowers the kernels themselves
        assert "manifold_dyn._" not in path.read_text() and "md._" not in path.read_text().replace("md.__version__", "")


PROMISED = {
    md: "algorithms best combine crosscheck doctor estimate explore join_hosts kernels load mnist optim plot save "
    "settings_of simulate status sweep verify weights",
    md.algorithms: "Adam Algorithm GD MomentumGD Muon MuonTorch PolarExpress Shampoo SignGD SpecGD SpectralPower "
    "Update View setting spectral",
    md.kernels: "Observables gd gf gradient loss muon specgd specgf",
    md.mnist: "Digits experiment load_digits",
    md.optim: "polar scale_by_polar specgd",
    md.plot: "best crosscheck curves heatmap phase trajectory",
}


@pytest.mark.parametrize("module", PROMISED, ids=lambda module: module.__name__)
def test_public_names_are_the_promised_and_documented_ones(module):
    names = PROMISED[module].split()
    assert sorted(set(module.__all__) - {"__version__"}) == names
    reference = (ROOT / "docs" / "reference.md").read_text()
    for name in names:
        assert inspect.getdoc(getattr(module, name))
        assert f"{module.__name__.replace('manifold_dyn', 'md')}.{name}" in reference
