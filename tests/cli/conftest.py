import pytest

from zoctn_gpb.cli import main


@pytest.fixture
def run(book, tmp_path, monkeypatch, capsys, no_workers, one_fold):
    monkeypatch.chdir(tmp_path)
    book.to_csv("loans.csv", index=False)

    def run(command, code=0):
        try:
            returned = main(command.split())
        except SystemExit as exit:
            returned = exit.code
        output = "".join(capsys.readouterr())
        assert returned == code and "Traceback" not in output, output
        return output

    return run
