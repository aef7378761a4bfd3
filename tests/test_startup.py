import os
import shutil

import pytest
from support import ROOT, python


def test_help_imports_nothing_heavy():
    log = python("-X", "importtime", "-m", "sparsefr", "run", "--help")
    assert "examples:" in log.stdout
    assert "numpy" not in log.stderr


def test_the_engine_imports_no_built_in_system():
    for path in (ROOT / "sparsefr").rglob("*.py"):
        assert "sparsefr.systems." not in path.read_text()


def test_a_second_run_compiles_nothing_where_neither_the_install_nor_home_is_writable(tmp_path):
    install = tmp_path / "sparsefr"
    shutil.copytree(ROOT / "sparsefr", install, ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not stop root, but a file in a folder's place does.
    for path in (install / "stepping/__pycache__", tmp_path / "home"):
        path.touch()
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "NUMBA_"))}
    environment |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    script = (
        "import numpy, sparsefr.stepping.guard as guard; guard.fingerprint(numpy.ones(3)); "
        "print(any(k.stats.cache_misses for k in vars(guard).values() if hasattr(k, 'py_func')))"
    )
    first, second = (python("-c", script, cwd=tmp_path, env=environment).stdout for _ in range(2))
    assert (first, second) == ("True\n", "False\n")
    assert list(tmp_path.glob("sparsefr-kernels-*/*/*.nbc"))


KERNEL = """import os, resource, sys, sparsefr
@sparsefr.kernel
def times(x):
    return {} * x
exec(sys.argv[1])
print(times(1), len(times.stats.cache_hits))
"""


def test_the_kernel_cache_never_runs_old_code_and_mends_itself(tmp_path):
    def run(before="pass"):
        return python("-B", "own.py", before, cwd=tmp_path).stdout.split()

    (source := tmp_path / "own.py").write_text(KERNEL.format(200))
    edited_meanwhile = f"open('own.py', 'w').write({KERNEL.format(300)!r})"
    assert run(edited_meanwhile) == ["200", "0"]
    full_disk = "resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))"
    assert [run(full_disk), run(), run()] == [["300", "0"], ["300", "0"], ["300", "1"]]
    (entry,) = source.parent.glob("__pycache__/*")
    entry.write_bytes(entry.read_bytes()[:-100] + bytes(100))
    assert [run(), run()] == [["300", "0"], ["300", "1"]]


def test_a_rules_damaged_source_is_written_again(tmp_path):
    script = (
        "import numpy; from sparsefr.adapters import from_equations\n"
        "rule = lambda f, p: {'x': f['x'] / 2 + p['a']}\n"
        "system = from_equations(rule, {'x': 0.0}, {'a': 3.0}, dict(J=lambda f: f['x']))\n"
        "print(system.step(numpy.array([4.0]))[0])"
    )
    environment = {**os.environ, "SPARSEFR_CACHE": str(tmp_path)}
    assert float(python("-c", script, env=environment).stdout) == 5
    for source in list(tmp_path.glob("rules/*.py")) or pytest.fail("No source was kept."):
        os.truncate(source, source.stat().st_size // 2)
    assert float(python("-c", script, env=environment).stdout) == 5


def test_a_kernel_is_compiled_again_when_a_kernel_or_constant_in_another_file_changes(tmp_path):
    (tmp_path / "outer.py").write_text(
        "import inner, sparsefr\nfrom sizes import SIZE\n"
        "@sparsefr.kernel\ndef outer(x):\n    return SIZE * inner.inner(x)\nprint(outer(1.0))"
    )
    for factor, size in [(2, 1), (3, 1), (3, 5)]:
        (tmp_path / "sizes.py").write_text(f"SIZE = {size}")
        (tmp_path / "inner.py").write_text(
            f"import sparsefr\n@sparsefr.kernel\ndef inner(x):\n    return {factor} * x"
        )
        assert float(python("-B", "outer.py", cwd=tmp_path).stdout) == factor * size
