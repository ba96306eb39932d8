import json
from types import SimpleNamespace

import pytest

from qstudy.cli import main


@pytest.fixture
def qenvs_(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as exit_:
            main(list(map(str, arguments)))
        out, err = capsys.readouterr()
        parsed = json.loads(out) if "--json" in arguments and out else None
        return SimpleNamespace(code=exit_.value.code, out=out, err=err, json=parsed)

    return run
