import pytest

from zoctn_gpb.cli import main


@pytest.fixture
def run(book, tmp_path, monkeypatch, capsys, no_workers, one_fold):
    """Return a function that runs a command beside loans.csv, checks its exit code, and returns its output."""
    monkeypatch.chdir(tmp_path)
    book.to_csv("loans.csv", index=False)

    def run(command, code=0):
        try:
            exit_code = main(command.split())
        except SystemExit as exit:
            exit_code = exit.code
        output = "".join(capsys.readouterr())
        assert exit_code == code and "Traceback" not in output, output
        return output

    return run
