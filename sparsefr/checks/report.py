"""What `check` returns."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from sparsefr.statistics.estimate import json_number
from sparsefr.statistics.text import text_table


@dataclass(frozen=True)
class Test:
    operator: str
    test: str
    status: str  # "ok", "failed" or "skipped"
    error: float = np.nan  # relative
    note: str = ""


@dataclass(frozen=True, repr=False)
class CheckReport:
    """True if no test failed."""

    tests: tuple[Test, ...]

    @property
    def failed(self) -> list[str]:
        """The names of the operators that are wrong."""
        return list(dict.fromkeys(t.operator for t in self.tests if t.status == "failed"))

    @property
    def ok(self) -> bool:
        return not self.failed

    def __bool__(self) -> bool:
        return self.ok

    def to_dict(self) -> dict[str, Any]:
        tests = [{**asdict(test), "error": json_number(test.error)} for test in self.tests]
        return {"ok": self.ok, "failed": self.failed, "tests": tests}

    def __repr__(self) -> str:
        rows = [["operator", "test", "error", "status"]]
        for t in self.tests:
            error = "" if np.isnan(t.error) else f"{t.error:.1e}"
            rows.append([t.operator, t.test, error, "FAILED" if t.status == "failed" else t.status])
        notes = list(dict.fromkeys(f"{t.operator}: {t.note}" for t in self.tests if t.note))
        summary = "All checks passed." if self.ok else f"Wrong: {', '.join(self.failed)}."
        return "\n".join([text_table(rows), "", *notes, summary])
