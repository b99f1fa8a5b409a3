import numpy as np
import pytest

import manifold_dyn as md
from manifold_dyn._analysis.statements import STATEMENTS, Setting, decide
from manifold_dyn._api import verify


def test_every_statement_holds_within_its_assumptions():
    result = md.verify(d=[4, 300, 1e5], lam=[0, 10, 1000])
    assert (result.verdict == "holds").all(), result.verdict.to_series()[lambda s: s != "holds"]
    assert result.margin.min() > -1e-6


def test_extreme_spikes_fail_nothing_by_rounding_and_say_how_far_they_got():
    result = md.verify("gd", d=300, lam=1e8, rho0=1e-12, steps=1000)
    assert (result.verdict == "holds").all()
    np.testing.assert_allclose(result.until, 1000 / (16 * (1 + 1e8)))


def test_a_margin_in_closed_form():
    result = md.verify("specgf", d=300, lam=10).sel(statement="specgf-trapping")
    # c peaks at (1 − a)/(d + 1) or just under it, soon after the first stage.
    assert 1 - 300 / 301 < result.margin < 0.02


def test_outside_and_not_reached():
    result = md.verify(["gd", "specgd"], d=300, lam=10, eta=[1e-3, 0.05], steps=100)
    assert (result.verdict.sel(statement="gd-barriers") == ["holds", "outside"]).all()
    assert "η ≤ 1/(16(1+λ))" in result.unmet.sel(statement="gd-barriers", eta=0.05).item()
    assert (result.verdict.sel(statement="specgd-alignment") == ["not reached", "outside"]).all()
    assert result.margin.sel(statement="specgd-alignment").isnull().all()


@pytest.mark.parametrize("name", STATEMENTS)
def test_each_statement_can_fail(name):
    statement = STATEMENTS[name]
    setting = Setting(300, 10, 0.01, 0.05, 1e-3)
    run = verify._run(statement.algorithm, setting, 3.0)
    assert decide(statement, setting, run)[0] == "holds"
    spoilt = (
        run.assign(b=run.b * 1e5) if "trapping" in name or "alignment" in name else run.assign(a=run.a / 2, b=run.b * 2)
    )
    if name == "specgd-signal-floor":
        spoilt = run.assign(a=run.a.where(run.step < 2000, 0.1))
    assert decide(statement, setting, spoilt)[0] == "fails"


def test_the_command_exits_with_1_on_a_failure(cli, monkeypatch):
    assert cli("verify specgd --d 300 --lam 10,20")[0] == 0
    trapping = STATEMENTS["specgd-trapping"]
    monkeypatch.setitem(STATEMENTS, "specgd-trapping", trapping._replace(margin=lambda s, run: 15 - np.float64(s.lam)))
    status, out, _ = cli("verify specgd --d 300 --lam 10,20")
    assert status == 1 and "1 holds, 1 fails" in out and "specgd-trapping fails most at lam=20" in out
