"""Building the CPU's kernels, and keeping them."""

import shutil
import subprocess

import pytest

from gpuloc.device import compiler

pytestmark = pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")


@pytest.mark.parametrize("source", compiler.sources(".cpp"))
def test_a_source_builds_from_its_own_includes_without_a_warning(source):
    path = compiler.PACKAGE / f"{source}.cpp"
    command = [*compiler.host_command(), "-Werror", "-fsyntax-only", path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_truncated_library_in_the_cache_is_built_again(monkeypatch, tmp_path):
    def build(folder):
        monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
        return compiler.host_library.__wrapped__("linalg/neighbours")

    build(tmp_path / "first")
    (whole,) = (tmp_path / "first").rglob("*.so")
    cut = tmp_path / "second" / whole.parent.name / whole.name
    cut.parent.mkdir(parents=True)
    cut.write_bytes(whole.read_bytes()[:5000])
    assert build(tmp_path / "second").gather_blocks
    assert cut.stat().st_size > 5000
