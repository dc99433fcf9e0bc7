import argparse
import subprocess
import sys

import pytest

from codedtrack.cli import COMMANDS, Settings, main
from codedtrack.common.options import Coding, Filtering


def test_settings_rank_defaults_file_variables_flags(tmp_path, monkeypatch):
    (file := tmp_path / "s.toml").write_text(
        'sigma-gnss = 1\nsigma_v2v = 1\nsigma_speed = 1\nrate = "1/4"\nport = 9\n'
    )
    monkeypatch.setenv("CODEDTRACK_SIGMA_V2V", "2")
    monkeypatch.setenv("CODEDTRACK_SIGMA_SPEED", "2")
    monkeypatch.setenv("CODEDTRACK_SIGMA_GNSS", "")
    settings = Settings([Filtering, Coding], argparse.Namespace(config=str(file), sigma_speed="3"))
    assert settings[Filtering] == Filtering(sigma_gnss=1, sigma_v2v=2, sigma_speed=3)
    assert settings[Coding].rate == 0.25


def test_a_misspelt_variable_is_named_and_other_commands_are_not(monkeypatch, caplog):
    for name in ("SIGMA_GNNS", "MONITOR_PORT", "STEPS"):
        monkeypatch.setenv(f"CODEDTRACK_{name}", "3")
    Settings([Filtering, Coding], argparse.Namespace(config=None))
    assert caplog.messages == ["CODEDTRACK_SIGMA_GNNS is not a setting. Did you mean CODEDTRACK_SIGMA_GNSS?"]


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *args: None)
    monkeypatch.setattr("logging.Logger.setLevel", lambda *args: None)
    (tmp_path / "log.csv").write_text("time,id,x,y\n0,a,1,2\n1,a,2,3\n")
    (tmp_path / "typo.toml").write_text("sigma_gps = 1\n")
    (tmp_path / "broken.toml").write_text("dt = \n")
    return lambda line: (main(line.split()), capsys.readouterr().err)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("demo --rate 3", "--rate must lie between"),
        ("demo --dt nan", "--dt must be a number"),
        ("demo --dt 0.0001", "a live cluster needs at least"),
        ("demo --workers 0", "--workers must be at least 1"),
        ("demo --gate 5", "--gate must be off or a probability"),
        ("demo --scheme fast", "--scheme must be one of"),
        ("demo --scheme absent:Scheme", "No module named 'absent'"),
        ("demo --scheme mds --vehicles 1000", "Use --scheme replication"),
        ("demo --vehicles 3 --neighbours 3", "--neighbours must be less than"),
        ("demo --paper --lag 2", "--paper means"),
        ("demo --config typo.toml", "typo.toml: unknown key 'sigma_gps'"),
        ("demo --config broken.toml", "broken.toml: not valid TOML"),
        ("demo --config absent.toml", "absent.toml: No such file"),
        ("track log.csv --output absent/out.csv", "cannot write absent/out.csv"),
        ("track log.csv --output out.docx", "cannot write .docx"),
        ("track log.csv --output out.csv --summary out.csv", "named for two outputs"),
        ("track log.csv --scheme central --output out.geojson", "GeoJSON needs latitude"),
        ("track log.csv --model m.json --sigma-gnss 1 --output o.csv", "--sigma-gnss is for fleets"),
    ],
)
def test_bad_usage_exits_2_with_the_cause(run, line, message):
    code, printed = run(line)
    assert code == 2
    assert message in printed


def test_a_bad_variable_is_named(run, monkeypatch):
    monkeypatch.setenv("CODEDTRACK_WORKERS", "many")
    assert run("demo") == (2, "codedtrack: CODEDTRACK_WORKERS must be a whole number, not 'many'\n")


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"usage: codedtrack {command}" in capsys.readouterr().out


def test_a_worker_loads_no_heavy_library():
    code = "import sys, codedtrack.cli.worker; print(*sys.modules)"
    loaded = set(subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split())
    assert "numpy" in loaded
    assert not loaded & {"pyarrow", "pandas", "matplotlib", "rich", "pyproj", "starlette", "scipy.stats"}
