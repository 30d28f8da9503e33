import subprocess
import sys

import pytest
from cases import PANEL

from defaultcycle.cli import main


def test_the_report_needs_no_arguments(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "defaultcycle", "report"], capture_output=True, text=True, cwd=tmp_path
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert all(text in done.stdout for text in ("0.2612", "-93.6334", "simulated", "VaR", "ES"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,obligors,defaults\n2001,10,1\n2002,10,11\n2003,10,2\n", "'defaults' is 11 in row"),
        ("year,obligors,defaults\n", "empty"),
        ("", "empty"),
        ("year,defaults\n2001,1\n", "'obligors'"),
        (None, "No such file"),
    ],
)
def test_bad_input_is_one_message(tmp_path, capsys, content, message):
    path = tmp_path / "history.csv"
    if content is not None:
        path.write_text(content)
    assert main(["report", "--history", str(path)]) == 1
    assert message in capsys.readouterr().err


def test_a_users_history_and_portfolio(tmp_path, capsys):
    PANEL.to_csv(tmp_path / "history.csv", index=False)
    (tmp_path / "book.csv").write_text("exposure,rating\n100,A\n250,C\n")
    assert main(["report", "--history", str(tmp_path / "history.csv"), "--portfolio", str(tmp_path / "book.csv")]) == 0
    assert "350" in capsys.readouterr().out


def test_the_ratings_example_runs_all_five_models(capsys):
    assert main(["report", "--example", "ratings"]) == 0
    out = capsys.readouterr().out
    assert "skipped" not in out
    assert all(
        text in out for text in ("simulated", "Vasicek", "Probit-AR", "Probit of", "Expansion-", "Regime-implied")
    )
