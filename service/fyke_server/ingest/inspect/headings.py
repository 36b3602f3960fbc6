"""What the words of a column's name suggest. `columns` weighs that against the cells."""

import re
from functools import cache

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


# Words that say which end of an edge a column is about.
SOURCES = _set(
    "src source from payer sender sending orig origin originator originating debtor debit remitter"
    " caller parent follower citing start"
)
TARGETS = _set(
    "dst dest destination target to payee receiver receiving recipient bene beneficiary creditor"
    " credit counterparty callee child followee followed cited resp responder end"
)
BOUNDS = _set("from to start end")  # These also name the two ends of a range.
# Words for who acts and what is acted on, which give a direction where no other word does.
ACTORS = _set(
    "user account customer client card employee person author buyer member principal"
    " actor subject head"
)
OBJECTS = _set(
    "host hostname server computer machine workstation device resource merchant seller terminal"
    " item product movie film book page"
)
PEERS = _set("friend manager supervisor referrer contact neighbor neighbour peer other object tail")

# Words for what a column holds. A key identifies a node, a name may, and an attribute does not.
KEYS = _set("id uuid guid key number code account address ip iban wallet node vertex")
NAMES = _set("name email title label")
KINDS = ACTORS | OBJECTS | _set("company organisation post forum comment tag station airport")
ATTRIBUTES = _set(
    "bank bic swift routing sort branch country city state region location zip zipcode zone"
    " currency type category class status result format channel protocol proto service domain"
    " mac asn gender language department team token contract"
)
MEASURES = _set(
    "amount value price total sum balance fee cost weight rating score count quantity size length"
    " bytes packets port duration distance age step tick round epoch block nonce gas index row"
    " unnamed year month day hour lat lon lng is flag"
)
AMOUNTS = _set("amount value price total sum balance fee cost")
TIMES = _set("t ts time timestamp date datetime at created creation when")
OTHER_TIMES = _set(
    "birth birthday dob due expiry expires updated modified end ended last deleted deletion"
    " opened closed joined registered signup"
)
RELATIONS = _set("relation relationship predicate")
EVENTS = _set("transaction payment transfer event edge flow message login order trip call")

_KNOWN = SOURCES | TARGETS | PEERS | KEYS | NAMES | KINDS | ATTRIBUTES | MEASURES | TIMES | EVENTS
_SPELLINGS = {
    **dict.fromkeys(("acct", "acc"), "account"),
    **dict.fromkeys(("no", "num", "nr"), "number"),
    **dict.fromkeys(("tx", "txn", "tran", "trans"), "transaction"),
    **dict.fromkeys(("sa", "saddr", "sip"), "src address"),
    **dict.fromkeys(("da", "daddr", "dip"), "dst address"),
    **dict.fromkeys(("addr", "h"), "address"),
    **dict.fromkeys(("p", "sport", "dport"), "port"),
    **{"stime": "start time", "ltime": "last time"},
    **{"amt": "amount", "pkts": "packets", "cc": "card", "cust": "customer", "uid": "id"},
}


@cache
def words_of(name: str) -> tuple[str, ...]:
    """Split a name into words: `srcIP`, `SRC_IP` and `srcip` all give `src` and `ip`."""
    words = (word.lower() for word in _WORD.findall(name))
    joined = re.sub(r"\bcounter party\b", "counterparty", " ".join(words))
    joined = re.sub(r"^([sd]) ip$", r"\1ip", joined)
    return tuple(part for word in joined.split() for part in _known_parts(word) or [word])


def is_known(name: str) -> bool:
    return not _KNOWN.isdisjoint(words_of(name))


def label_of(name: str) -> str:
    """Make a label of a table's name: `order_items` gives `OrderItem`."""
    title = "".join(map(str.title, _WORD.findall(name)[:3]))
    return re.sub("(?<![su])s$", "", re.sub("ies$", "y", title)) or "Record"


def type_of(name: str) -> str:
    return "_".join(_WORD.findall(name)[:3]).upper() or "RECORD"


def _known_parts(word: str, most: int = 3) -> list[str]:
    """Split a word into the known words that it is run together from, or return nothing."""
    if word in _KNOWN or word in _SPELLINGS:
        return _SPELLINGS.get(word, word).split()
    for at in range(2, min(len(word) - 1, 12)) if most > 1 else ():
        head, rest = _known_parts(word[:at], 1), _known_parts(word[at:], most - 1)
        if head and rest:
            return head + rest
    return []
