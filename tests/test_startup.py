import os
import shutil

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
    environment |= {
        "HOME": str(tmp_path / "home"),
        "TMPDIR": str(tmp_path),
        "NUMBA_DEBUG_CACHE": "1",
    }
    script = "import numpy, sparsefr.stepping.guard as guard; guard.fingerprint(numpy.ones(3))"
    first, second = (python("-c", script, cwd=tmp_path, env=environment).stdout for _ in range(2))
    assert f"data saved to '{tmp_path}/sparsefr-kernels-" in first
    assert "data loaded" in second
    assert "saved" not in second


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
