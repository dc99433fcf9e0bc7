"""Workers' names, which people have to tell apart at a glance and say aloud."""

import secrets

_LOOKS = (
    "amber bold brisk calm coral dusky eager fair gold grey hazel jade keen "
    "misty olive plum quick red rusty sandy shy swift teal wise"
)
_ANIMALS = (
    "bear crab crane deer dove elk finch fox hare hawk heron ibis koala "
    "lark lynx mole moth newt otter owl seal swan wolf wren"
)


def nickname() -> str:
    """Such as amber-fox37: one of 57,600."""
    return f"{secrets.choice(_LOOKS.split())}-{secrets.choice(_ANIMALS.split())}{secrets.randbelow(100):02}"
