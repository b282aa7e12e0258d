"""The one error that bad input raises, and the phrases that its messages share."""

import json
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

Place = tuple[str | int, ...]  # the keys and indices that lead to a value


class ScenarioError(ValueError):
    """A scenario, or a file that it names, is not usable. Says where, why and the fix."""

    status = 2

    def __init__(self, problem: str, place: Place = (), where: str = "") -> None:
        super().__init__(problem, place, where)
        self.problem = problem
        self.place = place
        self.where = where  # the place in words, once the file is known

    def __str__(self) -> str:
        where = self.where or dotted(self.place)
        return f"{where}: {self.problem}" if where else self.problem


@contextmanager
def at(*place: str | int) -> Iterator[None]:
    """Turn a ValueError into a ScenarioError at this place. Nested uses add up."""
    try:
        yield
    except ScenarioError as error:
        if error.where:  # it is about another file, such as a trace
            raise ScenarioError(str(error), place) from None
        raise ScenarioError(error.problem, place + error.place) from None
    except ValueError as error:
        raise ScenarioError(str(error), place) from None


def dotted(place: Place) -> str:
    """A place as `--set` spells it; entries count from 1."""
    return ".".join(str(part + 1) if isinstance(part, int) else brief(part) for part in place)


def brief(text: str, limit: int = 60) -> str:
    return text if len(text) <= limit else text[: limit - 1] + "…"


def shown(value: object) -> str:
    """A user's value, short and much as TOML writes it."""
    try:
        return brief(json.dumps(value, ensure_ascii=False, default=str))
    except (TypeError, ValueError):
        return f"this {type(value).__name__}"


def suggest(word: str, known: Iterable[str], plural: str) -> str:
    """'did you mean ...?', or else the choices."""
    names = list(known)
    folded = {_folded(name): name for name in names}
    if close := get_close_matches(_folded(word), folded, n=1, cutoff=0.7):
        return f"did you mean {shown(folded[close[0]])}?"
    if not names:
        return f"there are no {plural}"
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return f"the {plural} are {', '.join(map(brief, names[:20]))}{more}"


def _folded(word: str) -> str:
    return unicodedata.normalize("NFKC", word[:80]).casefold()
