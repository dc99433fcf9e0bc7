"""Users' own schemes and models, by MODULE:NAME."""

import importlib
import os
import sys

from codedtrack.common.errors import InputError, cause_of


def imported(name: str, flag: str) -> object:
    module, _, attribute = name.partition(":")
    # As with `python -m`, a module in the working directory needs no installing.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return getattr(importlib.import_module(module), attribute)
    except Exception as error:  # Importing a user's module can raise anything.
        raise InputError(f"{flag} {name}: {cause_of(error)}") from None
