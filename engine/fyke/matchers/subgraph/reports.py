"""Report a match of the search: as a count, as one weighted match, or with its symmetric images."""

from fyke.matchers.subgraph.index import Index
from fyke.matchers.subgraph.state import Search, places_of
from fyke.native import kernel
from fyke.native.machine import capped_product, capped_sum
from fyke.views.matches import Matches, add_count, open_match


@kernel
def _weigh(index: Index, search: Search, matches: Matches, count: int) -> None:
    found, stamp = matches.found, index.view.stamp
    if index.pattern.is_unread and len(found) > 0:
        last = found[len(found) - 1]
        if last.stamp == stamp and last.diff == search.diff:
            last.weight = capped_sum(last.weight, count)
            return
    open_match(matches, stamp, search.diff, search.two_way)
    matches.elements.extend(search.match, 0, places_of(index.pattern))
    found[len(found) - 1].weight = count


@kernel
def _list(index: Index, search: Search, matches: Matches) -> None:
    places, elements = places_of(index.pattern), matches.elements
    for copy in range(search.copies):
        open_match(matches, index.view.stamp, search.diff, search.two_way)
        start, image = len(elements), search.first_image + (copy - 1) * places
        elements.extend(search.match, 0, places)
        for place in range(places if copy > 0 else 0):
            elements[start + index.pattern.images[image + place]] = search.match[place]


@kernel
def report(index: Index, search: Search, matches: Matches, completions: int) -> None:
    """Report a match that has this many completions. In a plain listing it has one."""
    count = capped_product(completions, capped_product(search.progress.factor, search.copies))
    search.has_found |= count != 0
    if search.counting:
        add_count(matches, count, search.diff)
    elif not index.pattern.weighs:
        _list(index, search, matches)
    elif count != 0:
        _weigh(index, search, matches, count)
