"""The built-in schemes by name, and what must be known of each before it is loaded.

A new one is a module in `schemes/` and a line here.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Traits:
    maker: str = ""  # "module:name" in `schemes/`, of what makes the Scheme from a Run
    needs_workers: bool = True
    has_rate: bool = True  # whether --rate means anything to it
    # It works on a step's whole matrices, so the model must have a `linear_form`, and be small.
    dense: bool = False
    # With these decoders it decodes against the one prior that its workers used, so no step can be reopened.
    closes_with: tuple[str, ...] = ()
    # It needs a model that never changes, and keeps it sparse. Only some of its estimates are exact.
    steady: bool = False
    digests: bool = False  # whether it starts a vehicle afresh at a tracklet of late fixes


SCHEMES = {
    "central": Traits("baselines:Central", needs_workers=False, has_rate=False, digests=True),
    "uncoded": Traits(
        "baselines:Uncoded", has_rate=False, dense=True, closes_with=("optimal", "paper"), digests=True
    ),
    "replication": Traits("replication:for_run", digests=True),
    "mds": Traits("paper:for_run", dense=True, closes_with=("paper",), digests=True),
    "gain": Traits("gain.scheme:for_run", steady=True),
}


def traits(scheme: str | None) -> Traits:
    """A user's own scheme, or one that is yet to be chosen, has the defaults."""
    return SCHEMES.get(scheme or "", Traits())
