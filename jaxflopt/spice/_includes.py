"""The files that a netlist includes, as a scratch folder needs them.

ngspice takes no space in the path of a ``.lib``, and only UTF-8. So each file gets a plain name in
the scratch folder: a link to it, or a copy in which its own paths are such names too.
"""

import graphlib
import hashlib
import os
import re
from pathlib import Path
from typing import NamedTuple

from jaxflopt._core.encodings import decoded, tidied
from jaxflopt.spice._netlist import Card, Edit, Netlist, read_file
from jaxflopt.spice._numbers import MICRO
from jaxflopt.spice._slots import outer_params

_LARGEST = 500 * 10**6  # bytes
_MOST_FILES = 5000
_REFERENCE = re.compile(r"""\S+\s+(?:"([^"]*)"|'([^']*)'|(\S+))\s*(\S*)""")
_OF_INTEREST = re.compile(
    r"^[ \t]*(?:\.(?:inc|lib|meas|control|ac|dc|op|tran|noise)|pre_osdi)", re.I | re.M
)
_SECTION = re.compile(r"^[ \t]*\.lib[ \t]+([^\s\"']+)[ \t]*(?:[;$].*)?$", re.I | re.M)


class Reference(NamedTuple):
    card: Card
    name: str  # in the scratch folder
    section: str  # of a ``.lib``
    owner: str  # the name of the file that it stands in
    is_in_section: bool

    def line(self, section: str | None = None) -> str:
        return f"{self.card.word} {self.name} {section or self.section}".rstrip()


class Includes:
    def __init__(self, netlist: Netlist, deck_name: str) -> None:
        self.files: dict[str, Path | str] = {}  # a link or a text, by its name in the folder
        self.main = deck_name
        self.paths = {netlist.path.resolve(): deck_name}
        self.sections = {deck_name: _sections(netlist.text)}
        self.cards: list[Card] = []  # of those that may run or measure something
        self._pending: list[Path] = []
        self.digest = ""
        self.references: dict[str, list[Reference]] = {}  # by the name of their owner
        self._as_read: dict[Path, tuple[tuple[int, int], bytes]] = {}  # stamps and digests
        self._references(netlist, is_main=True)
        while self._pending:
            self._take(self._pending.pop())
        self._refuse_loops()

    def path_of(self, name: str) -> Path:
        return next(path for path, own in self.paths.items() if own == name)

    def read(self, name: str) -> Netlist:
        """It is asked seldom, and libraries are large, so the file is read again."""
        path = self.path_of(name)
        return Netlist.of(path, path.read_bytes(), has_title=name == self.main)

    def defines(self, param: str) -> bool:
        """Outside subcircuits, in any of the files."""
        pattern = re.compile(rf"(?<![\w.]){re.escape(param)}\s*=", re.I)
        return any(
            pattern.search(decoded(path.read_bytes())[0])
            and param in outer_params(self.read(name).cards)
            for path, name in self.paths.items()
        )

    def check_unchanged(self) -> None:
        """ngspice reads most of them at each run, so an edit would mix two circuits' results."""
        for path, (stamp, digest) in self._as_read.items():
            if _stamp(path) != stamp and hashlib.sha256(path.read_bytes()).digest() != digest:
                raise ValueError(f"{path} has changed since it was read; make the Circuit again")

    def _references(self, netlist: Netlist, is_main: bool = False) -> list[Reference]:
        own, outside = self.paths[netlist.path.resolve()], {c.start for c in netlist.section("")}
        found = self.references[own] = []
        for card in netlist.cards:
            is_lib = card.word.startswith(".lib")
            is_file = is_lib or card.word.startswith(".inc") or card.word == "pre_osdi"
            if (
                not is_file
                or not (match := _REFERENCE.match(card.text))
                or (is_lib and not match[4])
            ):
                continue  # the last is the start of a section
            given = match[1] or match[2] or match[3] or ""
            folders = [netlist.path.parent, next(iter(self.paths)).parent]
            if (path := _located(given, folders)) is None:
                if is_main and not _has_search_path(folders[0]):
                    raise FileNotFoundError(
                        f"{netlist.path} includes {given}, which is not in {folders[0]}"
                    )
                continue  # ngspice may have a search path, or skip this section
            if path.resolve() not in self.paths:
                if len(self.paths) > _MOST_FILES:
                    raise ValueError(f"{netlist.path} includes more than {_MOST_FILES} files")
                self.paths[path.resolve()] = f"{len(self.paths)}-{plain_name(path.name)}"
                self._pending.append(path)
            name, section = self.paths[path.resolve()], match[4] * is_lib
            found.append(Reference(card, name, section, own, card.start not in outside))
        return found

    def _take(self, path: Path) -> None:
        data, name = read_file(path, _LARGEST), self.paths[path.resolve()]
        digest = hashlib.sha256(data).digest()
        self.digest = hashlib.sha256(self.digest.encode() + digest).hexdigest()
        self.files[name], self._as_read[path.resolve()] = path.resolve(), (_stamp(path), digest)
        if path.suffix == ".osdi":
            return
        text = plain(decoded(data)[0])
        self.sections[name] = _sections(text)
        if _OF_INTEREST.search(text):
            netlist = Netlist.of(path, data, has_title=False)
            self.cards += [
                card for card in netlist.cards if card.is_command or _OF_INTEREST.match(card.text)
            ]
            edits: list[Edit] = [
                netlist.replaced(own.card, own.line()) for own in self._references(netlist)
            ]
            text = plain(
                netlist.edited(
                    [*edits, *(netlist.replaced(card) for card in netlist.cards if is_ending(card))]
                )
            )
        if text.encode() != data.replace(b"\r\n", b"\n"):
            self.files[name] = text

    def _refuse_loops(self) -> None:
        """ngspice would follow one until it crashed."""
        nested = {k: [r.name for r in own if not r.section] for k, own in self.references.items()}
        try:
            graphlib.TopologicalSorter(nested).prepare()
        except graphlib.CycleError as error:
            path = self.path_of(error.args[1][0])
            raise ValueError(f"{path} includes itself, directly or through other files") from None


def is_ending(card: Card) -> bool:
    """Of the whole run, which has yet to write its results."""
    return card.word in (("quit", "exit") if card.is_command else (".end",))


def plain(text: str) -> str:
    """As ngspice reads it."""
    return re.sub(f"[{MICRO}]", "u", tidied(text))


def plain_name(name: str) -> str:
    return re.sub(r"[^a-z0-9.]", "_", name.lower())[-60:]


def _stamp(path: Path) -> tuple[int, int]:
    return (status := path.stat()).st_size, status.st_mtime_ns


def _sections(text: str) -> list[str]:
    return _SECTION.findall(plain(text))


def _has_search_path(folder: Path) -> bool:
    return "NGSPICE_INPUT_DIR" in os.environ or "sourcepath" in init_of(folder)


def init_of(folder: Path) -> str:
    """The settings that ngspice would read if it were started there."""
    places = [folder / ".spiceinit", folder / "spice.rc", Path(os.path.expanduser("~/.spiceinit"))]
    found = next((path for path in places if path.is_file()), None)
    return plain(decoded(found.read_bytes())[0]) if found else ""


def _located(given: str, folders: list[Path]) -> Path | None:
    """A path from Windows has its own slashes."""
    names = [
        os.path.expanduser(own) for own in (given, given.replace("\\", "/")) if "\0" not in own
    ]
    return next(
        (folder / name for folder in folders for name in names if os.path.isfile(folder / name)),
        None,
    )
