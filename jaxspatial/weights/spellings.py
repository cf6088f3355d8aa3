"""Which ids in one file of links are spellings of the same unit."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence

from jaxspatial._errors import listing, warn
from jaxspatial.weights.ids import is_fraction, meaning

_POINTED = re.compile(r"[1-9][0-9]{0,2}(\.[0-9]{3})+")
_PADDED = re.compile(r"0[0-9]+")


def _tidy(token: str) -> str:
    """One spelling for 2, 2.0 and 2e+00, and for either form of an accent. Leading zeros stay."""
    said = meaning(token)
    if isinstance(said, str):
        return said
    digits = unicodedata.normalize("NFC", token).partition(".")[0]
    return digits if _PADDED.fullmatch(digits) else str(said)


def _one_way(pairs: Collection[tuple[str, str]]) -> int:
    return sum((target, source) not in pairs for source, target in pairs)


def _padding_is_by_column(sources: set[str], targets: set[str]) -> bool:
    """Whether one column pads all its ids to one width, and the other has lost those zeros."""
    for padded, bare in ((sources, targets), (targets, sources)):
        if len({len(token) for token in padded}) == 1 and not any(map(_PADDED.fullmatch, bare)):
            return True
    return False


def warn_of_odd_ids(place: str, sources: set[str], targets: set[str]) -> None:
    """Warn of ids that seem to be damaged numbers."""
    tokens = sources | targets
    text = {token for token in tokens if isinstance(meaning(token), str)}
    if text and all(map(_POINTED.fullmatch, text)):
        warn(
            f"{place}: ids such as {min(text)!r} were kept as text. If their points separate "
            "thousands, save the file without separators."
        )
    elif 0 < 3 * len(text) < len(tokens) and (stray := text - (sources & targets)):
        warn(
            f"{place}: most ids are whole numbers, but {listing(sorted(stray))} are not, and stand "
            "at one end of links only. They were kept as units. Check those rows."
        )


def merge_spellings(
    place: str, tokens: Sequence[str], pairs: Sequence[tuple[str, str]], islands: set[str]
) -> dict[str, str]:
    """The spelling that stands for each token. `pairs` are the links, and `place` their file.

    1001 and 1001.0 are one unit, unless the links show otherwise. 1001 and 01001 are two, unless
    one column has lost its zeros, or joining them makes every link mutual.
    """
    groups: dict[int | str, list[str]] = {}
    for token in tokens:
        groups.setdefault(meaning(token), []).append(token)
    groups = {said: group for said, group in groups.items() if len(group) > 1}
    if not groups:
        return {token: token for token in tokens}
    joined = {token: token for token in tokens}
    for group in groups.values():
        joined.update(dict.fromkeys(group, max(map(_tidy, group), key=len)))
    sources, targets = {s for s, _ in pairs} | islands, {t for _, t in pairs}
    merged = Counter((joined[source], joined[target]) for source, target in set(pairs))

    # Two spellings that both have links of their own are two units if they neighbour each other or
    # the same third unit, or if one is an island.
    apart = {joined[s] for s, t in pairs if s != t and joined[s] == joined[t] and t in sources}
    repeated = {unit for pair, count in merged.items() if count > 1 for unit in pair}
    apart |= repeated | {joined[token] for token in islands} & {joined[s] for s, _ in pairs}
    by_column = _padding_is_by_column({*map(_tidy, sources)}, {*map(_tidy, targets)})
    mutual = bool(targets - sources) and _one_way(merged) == 0 < _one_way(set(pairs))
    decimals_matter = any(map(is_fraction, tokens))

    spelling, doubtful = {token: token for token in tokens}, []
    for group in groups.values():
        unit, own = joined[group[0]], len(sources.intersection(group))
        if unit in apart and (own > 1 or unit in repeated):
            continue
        same_digits = len(set(map(_tidy, group))) == 1
        if mutual or (own <= 1 or not decimals_matter if same_digits else by_column):
            spelling.update(dict.fromkeys(group, unit))
        else:
            doubtful += group
    if doubtful:
        warn(
            f"{place}: the ids {listing(doubtful)} read alike, and were kept as different units. "
            "Pass ids= with every unit once, to join them or to confirm that."
        )
    return spelling
