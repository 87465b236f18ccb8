"""What a list's `text` finds: the transfers that have each of its words, whatever their case and accents."""

import re
import unicodedata

from quickcast_app.api.schemas import deadline_standing
from quickcast_app.api.views import path_text, size_of
from quickcast_app.control.model import Transfer
from quickcast_app.network.topology import Topology
from quickcast_app.text.units import format_size

_SHORTEST_IN_ID = 4  # a shorter word, such as the 10 of "10 MB", is in many ids by chance


class Search:
    def __init__(self, text: str, topology: Topology) -> None:
        names = {name: _folded(name) for name in topology.names}
        text = _folded(text).strip()
        words = [text] if text in names.values() else dict.fromkeys(text.split())
        self._words = [_Word(word, names, topology) for word in words]

    def finds(self, transfer: Transfer) -> bool:
        return all(word.is_in(transfer) for word in self._words)


class _Word:
    """A site's whole name means that site, so that dc1 finds neither dc10 nor an id that has those letters."""

    def __init__(self, word: str, names: dict[str, str], topology: Topology) -> None:
        self._word = word
        whole = {site for site, name in names.items() if name == word}
        self._hosts = set(
            topology.hosts_named(*(whole or (site for site, name in names.items() if word in name)))
        )
        self._in_name = re.compile(re.escape(word) + (r"(?![^\W_])" if whole else ""))
        self._is_site = bool(whole)

    def is_in(self, transfer: Transfer) -> bool:
        order = transfer.order
        if self._hosts and (order.source in self._hosts or not self._hosts.isdisjoint(order.receivers)):
            return True
        if any(self._in_name.search(_folded(name)) for name in _names(transfer)):
            return True
        if self._is_site:
            return False
        if len(self._word) >= _SHORTEST_IN_ID and self._word in transfer.id:
            return True
        if self._word[0].isdigit():
            return self._word in _description(transfer)
        return any(word.startswith(self._word) for word in _description(transfer))


def _names(transfer: Transfer) -> list[str]:
    """Its submitter, and what they wrote."""
    order = transfer.order
    names = path_text(order.path), path_text(order.dest), order.label, order.submitter
    return [name for name in names if name]


def _description(transfer: Transfer) -> list[str]:
    """The other words of its row in a list."""
    words: list[str] = [transfer.state]
    if transfer.order.path is None:
        words += ["generated", "data"]
    if transfer.order.options.purpose == "verify":
        words.append("verify:")
    if (size := size_of(transfer)) is not None:
        words += format_size(size).lower().split()
    if transfer.wishes.priority != 1:
        words += ["priority", f"{transfer.wishes.priority:g}"]
    if transfer.wishes.deadline is not None:
        standing = deadline_standing(
            transfer.state, transfer.admitted, transfer.at_risk, transfer.deadline_met
        )
        words += ["deadline", *standing.split()]
    if not transfer.outcome:
        if transfer.reason:
            words.append("waiting")
        if any(receiver.saved_outcome == "failed" for receiver in transfer.receivers.values()):
            words.append("failed")
    return words


def _folded(text: str) -> str:
    if not text.isascii():
        text = "".join(it for it in unicodedata.normalize("NFKD", text) if not unicodedata.combining(it))
    return text.casefold()
