"""`alleejax models`."""

import dataclasses
import inspect
import textwrap

import numpy as np

from ._printing import print_columns
from ._request import MODELS


def _usage(name: str) -> str:
    if name == "reactions":
        return "'X -> 2X=' '3X -> 2X=' 'X -> 0=' … [counted=SPECIES]"
    fields = dataclasses.fields(MODELS[name])
    return " ".join(
        f"{x.name}=" if x.default is dataclasses.MISSING else f"[{x.name}={x.default}]"
        for x in fields
    )


def run(format: str) -> None:
    texts = {
        name: (inspect.getdoc(cls) or "").split(">>>")[0].strip() for name, cls in MODELS.items()
    }
    if format != "table":
        columns = {
            "model": list(MODELS),
            "parameters": map(_usage, MODELS),
            "rates": texts.values(),
        }
        return print_columns({k: np.array(list(x)) for k, x in columns.items()}, format)
    for name, text in texts.items():
        print(f"{name} {_usage(name)}\n{textwrap.indent(text, '    ')}\n")
    print("cooperative also takes the paper's scales: N= R0= and either B= or delta=, [gamma=1].")
    print("Reactions may be among species, as 'S + I -> 2I='. Start them with --n0 S=254,I=7.")
    print("A subclass of alleejax.Model in a file of your own is file.py:Class.")
    print(
        "Any model also takes variance=, for good and bad years; and for counts with errors, one "
        "of\ndetection=, effort= and error=, with initial= if the first size has a known mean.\n"
        "For catastrophes, add frequency= and survival=; for known changes, --stage; for seasons, "
        "--period\ntoo; and for management, --release, --take and --cull."
    )
