"""The names in braces that are filled in, in a program's arguments."""

import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches

from sparsefr.errors import UsageError, unknown

# A shell's ${name} is not one of them. A format, as in {nu:.3f}, is a mistake that is looked for.
_LIKE_ONE = re.compile(r"(?<!\$)\{\s*([^\W\d]\w*)\s*([:!][^{}\s]*)?\}")


def filled(word: str, values: Mapping[str, object]) -> str:
    names = "|".join(map(re.escape, values))
    return re.sub(rf"\{{({names})\}}", lambda match: str(values[match[1]]), word)


def require_known(words: Iterable[str], parameters: Iterable[str]) -> None:
    """Refuse what was meant to be filled in. Other braces may be the code of awk or a shell."""
    names = ["steps", "time", *map(str, parameters)]
    if names.count("steps") > 1:
        raise UsageError("A program's parameter cannot be named steps. Give it another name.")
    lowered = [name.lower() for name in names]
    for word in words:
        rest = filled(word, dict.fromkeys(names, ""))
        for match in _LIKE_ONE.finditer(rest):
            is_a_value = rest[match.end() :] == "" and rest[: match.start()][-1:] in ("", "=")
            if is_a_value or get_close_matches(match[1].lower(), lowered, cutoff=0.75):
                raise UsageError(
                    f"The command has {match[0]}, which would not be filled in. "
                    f"{unknown('name in braces,', match[0][1:-1], names)}"
                )
