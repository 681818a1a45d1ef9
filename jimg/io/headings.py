"""The words that people head a table's columns with, and the units that follow them."""

import re
from functools import cache, lru_cache

UNITS = {
    **dict.fromkeys(("", "s", "sec", "secs", "seconds", "m", "metres", "meters", "m s", "mps"), 1.0),
    **dict.fromkeys(("deg", "degrees", "masl", "m asl"), 1.0),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3),
    **dict.fromkeys(("km", "km s"), 1e3),
    **dict.fromkeys(("ft", "feet", "ft s"), 0.3048),
}
_SYNONYMS = {
    "time": ("t", "twt", "t0", "tnmo", "t corr"),
    "depth": ("z",),
    "velocity": ("v", "vel", "vrms", "v rms", "rms velocity", "vp", "vnmo", "vint", "interval velocity"),
    "x": ("distance",),
    "cdp": ("cmp", "cdp corr", "cdp number", "cmp number"),
    "kind": ("type",),
    "id": ("station", "name", "number"),
    "easting": ("x", "east"),
    "northing": ("y", "north"),
    "longitude": ("lon", "long"),
    "latitude": ("lat",),
    "elevation": ("z", "elev", "height", "altitude"),
    "hole depth": ("depth", "source depth", "sdepth"),
    "record": ("ffid", "fldr", "field record", "shot", "file"),
    "channel": ("tracf", "chan"),
    "first receiver": ("first geophone", "first station", "1st geo"),
    **{
        f"{end} {name}": tuple(f"{who} {word}" for who in (end, other) for word in spellings) + short
        for end, other, key in (("source", "shot", "s"), ("receiver", "geophone", "g"))
        for name, spellings, short in (
            ("x", ("x", "easting"), (key + "x",)),
            ("y", ("y", "northing"), (key + "y",)),
            ("elevation", ("elevation", "elev", "z"), (key + "elev",)),
            ("longitude", ("longitude", "lon"), ()),
            ("latitude", ("latitude", "lat"), ()),
        )
    },
}


@lru_cache(4096)
def words(heading: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", heading.casefold()))


def match(row: list[str], name: str) -> list[tuple[int, float]]:
    """The places in a row whose heading is `name`, each with the factor from its unit to SI."""
    cells = [words(cell) for cell in row]
    for headings in _spellings(words(name)):
        if found := [(place, headings[cell]) for place, cell in enumerate(cells) if cell in headings]:
            return found
    return []


@cache
def _spellings(name: str) -> list[dict[str, float]]:
    """The name itself with each unit, which goes first; then its synonyms."""
    # After a velocity, "ms" is metres a second.
    units = UNITS | {"ms": 1.0, "kms": 1e3} if name == "velocity" else UNITS
    return [
        {f"{word} {unit}".strip(): factor for word in spellings for unit, factor in units.items()}
        for spellings in ((name,), _SYNONYMS.get(name, ()))
    ]
