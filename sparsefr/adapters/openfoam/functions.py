"""Timing a case's function objects, so that the objectives are fresh at every step."""

import re
from collections.abc import Iterable, Mapping

from sparsefr.adapters.openfoam.dictionaries import Dictionary, Keys, is_on
from sparsefr.errors import UsageError

Entries = dict[str, str]  # of one function object, each by its path within that
_ALWAYS = {
    "executeControl": "timeStep",
    "executeInterval": "1",
    "controlMode": "time",  # and not by a trigger
    "timeStart": "-1e30",
    "timeEnd": "1e30",
    "startTime": "-1e30",  # as openfoam.org spells them
    "endTime": "1e30",
}
_AS_A_TABLE = "enabled true; writeToFile true; writeFields false; writePrecision 17;"
_ENDS = {"timeEnd", "endTime", "controlMode"}
_AT_WRITE_TIMES = ("writeTime", "outputTime", "onEnd")
_NEW_FIELD = re.compile(r'(?:IOobject|Field(?:::New)?|store)(?:\s+\w+)?\s*\(\s*"(\w+)"')
CHANGES_FIELDS = ("limitFields", "setFlow")
_STEERS = re.compile(
    r"systemCall|abort|stopAt\w*|runTimeControl|setTimeStep\w*|externalCoupled|remove\w*Objects?"
)


def entries_of(functions: Dictionary, within: Keys) -> dict[str, Entries]:
    found = {name: dict[str, str]() for name in functions.keys_in(*within)}
    for keys in functions.entries:
        if keys[: len(within)] == within and (inside := keys[len(within) + 1 :]):
            found[keys[len(within)]]["/".join(inside)] = functions.text(*keys)
    return found


def settings_for(wanted: Iterable[str], objects: Mapping[str, Entries]) -> str:
    """What merges into the objects. Any of them may compute a field that the `wanted` ones read."""
    writers, settings = _writers(set(wanted), objects), []
    always = " ".join(f"{key} {value};" for key, value in _ALWAYS.items())
    for name, own in objects.items():
        if is_on(own.get("enabled", "on")):
            _require_repeatable(name, own)
        if name in writers:
            settings.append(f"{name} {{ {always} {_writing(own, 'timeStep')} {_AS_A_TABLE} }}\n")
        elif own.keys() & _ALWAYS and not _acts_on_the_run(own):
            # What was to be written only for a while must not fill the disk.
            writing = _writing(own, "writeTime") if own.keys() & _ENDS else ""
            settings.append(f"{name} {{ {always} {writing} }}\n")
        if "store" in own:  # a surface that another object reads
            settings.append(f"{name} {{ sampleOnExecute true; }}\n")
    return "".join(settings)


def _require_repeatable(name: str, own: Entries) -> None:
    if own.get("type") == "timeActivatedFileUpdate":
        raise UsageError(
            f"The function object {name} replaces a file during the run, but each run must keep "
            "the files that it starts with. Put the last version of that file in its place, and "
            "remove the object."
        )
    if own.get("type") in CHANGES_FIELDS and own.get("executeControl") in _AT_WRITE_TIMES:
        raise UsageError(
            f"The function object {name} changes the flow whenever the fields are written, and "
            "sparsefr writes them at other times. Give it executeControl timeStep, and an interval."
        )


def _writing(own: Entries, control: str) -> str:
    """The older keywords win wherever they stand."""
    prefix = "output" if "outputControl" in own else "write"
    return f"{prefix}Control {control}; {prefix}Interval 1;"


def _acts_on_the_run(own: Entries) -> bool:
    """Then its timing is part of the case. Code of the user's own may do anything."""
    if (kind := own.get("type", "")) == "coded":
        return own.get("executeControl") not in _AT_WRITE_TIMES
    return kind in CHANGES_FIELDS or bool(_STEERS.fullmatch(kind))


def _writers(wanted: set[str], objects: Mapping[str, Entries]) -> set[str]:
    """With those that may do their work only as they write: the ones whose results are asked for
    by name, and code that makes a field for another object."""
    fields = _words(objects.values(), r"\w*[fF]ields?")
    for name, own in objects.items():
        code = " ".join(text for key, text in own.items() if key.startswith("code"))
        if fields.intersection(_NEW_FIELD.findall(code)):
            wanted.add(name)
    unseen = list(wanted)
    while unseen:
        named = _words([objects[unseen.pop()]], r"functionObject\w*") & objects.keys()
        unseen += named - wanted
        wanted |= named
    return wanted


def _words(objects: Iterable[Entries], key: str) -> set[str]:
    """Those of the entries whose last key matches."""
    texts = (t for own in objects for k, t in own.items() if re.fullmatch(f"(.*/)?{key}", k))
    return {word for text in texts for word in re.findall(r'[^\s()"]+', text)}
