import pytest
from click.testing import CliRunner

from spectrajax._cli import main


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder, with the programs that the tests share."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("spectrajax._cli.cache.start", lambda: None)
    return lambda *arguments: CliRunner().invoke(main, arguments, catch_exceptions=False)
