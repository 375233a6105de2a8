import re
import shlex
from pathlib import Path

import pytest

from mec_env import Scenario
from mec_env.importing import import_scenario

FILES = ("sites", "users", "trace", "topology")


def placed(folder, kind, content, encoding="utf-8"):
    """The path of a file, which is written if its text or bytes are given."""
    if isinstance(content, Path):
        return content
    (folder / kind).write_bytes(content.encode(encoding) if isinstance(content, str) else content)
    return folder / kind


@pytest.fixture
def load(tmp_path):
    """`import_scenario`, with the contents of files in place of paths."""

    def run(file_encoding="utf-8", **arguments):
        for kind in set(FILES) & set(arguments):
            arguments[kind] = placed(tmp_path, kind, arguments[kind], file_encoding)
        return import_scenario(**arguments)

    return run


class Outcome:
    """What `mec-env import` did. `follow` runs it again with the flags that it advised."""

    def __init__(self, cli, arguments):
        self._cli, self._arguments = cli, arguments
        self.code, self.summary, self.errors = cli("import", *arguments, "--out", "o", "--force")
        self.scenario = None if self.code else Scenario.load("o")

    def follow(self, pattern):
        """The pattern's group is flags, as they would be pasted into a shell."""
        advice = re.search(pattern, self.errors, re.MULTILINE)
        assert advice, self.errors
        followed = Outcome(self._cli, [*self._arguments, *shlex.split(advice[1])])
        assert followed.code == 0, followed.errors
        return followed


@pytest.fixture
def command(cli, tmp_path):
    """`mec-env import` with some flags, and the contents of files as `load` takes them."""

    def run(flags="", **files):
        named = ((f"--{kind}", placed(tmp_path, kind, files[kind])) for kind in files)
        return Outcome(cli, [*sum(named, ()), *shlex.split(flags)])

    return run
