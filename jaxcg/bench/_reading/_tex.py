"""What a piece of LaTeX says, as plain text. Nothing in it is run, and no other file is opened."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxcg.bench._reporting import _symbols

_MOST_TOKENS, _DEEPEST = 3_000_000, 40
_TOKEN = re.compile(r"%.*\n?|\\[a-zA-Z@]+\*?|\\\\\*?|\\.|#\d|\n|[^\\%{}&$^_~#\[\]()\n]+|.")
_DEFINERS = (r"\newcommand", r"\renewcommand", r"\providecommand", r"\def")


def _each(value: object, names: str) -> dict:
    return dict.fromkeys((f"\\{name}" for name in names.split()), value)


# Commands that print nothing themselves, with how many of their arguments are no text either.
_SILENT = {
    **_each(0, "textbf textit textrm textsf texttt textsc textsl textup textnormal text emph underline uline hl mbox"),
    **_each(0, "mathbf mathit mathrm mathsf mathtt mathcal mathbb mathnormal boldsymbol bm pmb operatorname hbox fbox"),
    **_each(0, "bf it rm sf tt sc sl em bfseries itshape rmfamily sffamily ttfamily scshape normalfont boldmath boxed"),
    **_each(0, "tiny scriptsize footnotesize small normalsize large Large displaystyle textstyle scriptstyle strut"),
    **_each(0, "centering raggedright raggedleft arraybackslash relax protect noindent hfill hfil xspace selectfont"),
    **_each(0, "left right big Big ensuremath num numprint si unit makecell thead shortstack nopagebreak ! / - ( )"),
    **_each(0, "pagebreak newpage bigstrut topstrut botstrut footnotemark makebox B"),
    **_each(1, "color textcolor cellcolor rowcolor colorbox rotatebox raisebox scalebox parbox hspace vspace phantom"),
    **_each(1, "hphantom vphantom label cite citep citet ref eqref footnote noalign arrayrulecolor rowfont SetCell"),
    **_each(2, "rule fontsize setlength resizebox"),
}
_PRINTED = {
    **{command: c for c, command in _symbols.MATH.items() if re.fullmatch(r"\\(\w+|\|)", command)},
    **{command.removesuffix("{}"): c for c, command in _symbols.TEXT.items() if command.startswith("\\")},
    **_each(" ", ", ; : quad qquad enspace thinspace newline linebreak par \\"),
    **_each("‖", "Vert lVert rVert parallel"),
    **_each("|", "vert lvert rvert mid"),
    **_each("*", "ast star textasteriskcentered"),
    **_each("…", "ldots cdots dots"),
    **_each("×", "times texttimes xmark"),
    **_each("/", "slash"),
    **{r"\ ": " ", "~": " ", "\n": " ", "$": "", r"\sharp": "#", r"\dagger": "†", r"\ddagger": "‡", r"\ddag": "‡"},
    **{r"\ge": "≥", r"\le": "≤", r"\varepsilon": "ε", r"\varphi": "φ", r"\textendash": "–", r"\textemdash": "—"},
    **{r"\checkmark": "✓", r"\prime": "′", r"\textmu": "μ", r"\backslash": "\\", r"\min": "min", r"\max": "max"},
}
_ACCENTS = {f"\\{name}": mark for mark, names in reversed(_symbols.ACCENTS.items()) for name in names}
_ACCENTS |= {r"\overline": "\u0304", r"\widehat": "\u0302", r"\widetilde": "\u0303"}
_LEVELS = {"^": "^", "_": "_", r"\textsuperscript": "^", r"\tnote": "^", r"\textsubscript": "_"}
_SCRIPTS = {
    (_symbols.level(c), unicodedata.normalize("NFKC", c).replace("−", "-")): c
    for c in map(chr, (*range(0xB2, 0xB4), 0xB9, *range(0x2B0, 0x2E4), *range(0x1D2C, 0x20A0), 0x2C7C, 0x2C7D))
}
_STRUCK = (r"\sout", r"\st", r"\cancel", r"\xcancel")


class Node(NamedTuple):
    line: int
    token: str  # "{" for a group, and for an environment its name in braces.
    inside: tuple["Node", ...] = ()


def parse(source: str) -> list[Node]:
    """The tree of groups and environments, without the comments."""
    opened: list[Node] = []
    levels: list[list[Node]] = [[]]
    line = 1

    def close() -> None:
        inside = tuple(levels.pop())
        levels[-1].append(opened.pop()._replace(inside=inside))

    for count, match in enumerate(re.finditer(rf"\\(begin|end)\s*(\{{[\w*]+\}})|{_TOKEN.pattern}", source)):
        token = match[0]
        if count > _MOST_TOKENS or len(opened) > _DEEPEST:
            raise ValueError(f"line {line}: the LaTeX is too long, or too deeply nested, for a table of runs")
        if token == "{" or match[1] == "begin":
            opened.append(Node(line, match[2] or token))
            levels.append([])
        elif token == "}" or match[1] == "end":
            # A definition may open an environment, or close one, alone.
            if (name := match[2] or "{") in (node.token for node in opened):
                while opened[-1].token != name:
                    close()
                close()
        elif token[0] != "%":
            levels[-1].append(Node(line, token))
        line += token.count("\n")
    if unclosed := [node.line for node in opened if node.token == "{"]:
        raise ValueError(f"line {unclosed[-1]} has a {{ that is never closed")
    while opened:
        close()
    return levels[0]


class Stream:
    """Nodes, from which a command takes its arguments."""

    def __init__(self, nodes: Iterable[Node]) -> None:
        self._rest = list(nodes)[::-1]

    def __iter__(self) -> Iterator[Node]:
        while self._rest:
            yield self._rest.pop()

    def push(self, nodes: Iterable[Node]) -> None:
        self._rest += list(nodes)[::-1]

    def peek(self) -> str:
        """The next token that is not a space."""
        while self._rest and self._rest[-1].token.isspace():
            self._rest.pop()
        return self._rest[-1].token if self._rest else ""

    def option(self, brackets: str = "[]") -> str:
        """Take an optional argument, if there is one."""
        tokens = [node.token for node in self._rest[:-20:-1]]
        if tokens[:1] != [brackets[0]] or brackets[1] not in tokens:
            return ""
        end = tokens.index(brackets[1])
        del self._rest[-end - 1 :]
        return "".join(tokens[1:end]) or " "

    def argument(self) -> tuple[Node, ...]:
        while self.peek() and self.option():
            pass
        if not self._rest:
            return ()
        node = self._rest.pop()
        if node.token[0] == "{":
            return node.inside
        token = node.token.lstrip()
        if token[0] != "\\" and token[1:]:
            self.push([node._replace(token=token[1:])])
            token = token[0]
        return (node._replace(token=token),)


class Reader:
    """Knows the file's own commands. Those in `failures` stand for a failed run, whatever they enclose."""

    def __init__(self, failures: Iterable[str] = ()) -> None:
        self.unknown: dict[str, None] = {}
        self._in_math = False
        self._failures, self._budget = {*_STRUCK, *failures}, _MOST_TOKENS
        self._defined: dict[str, tuple[int, tuple[Node, ...]]] = {}

    def _define(self, stream: Stream) -> None:
        name, count = "".join(node.token for node in stream.argument()), 0
        while stream.peek().startswith("#"):
            count += bool(next(iter(stream)))
        stated = stream.option().strip()
        self._defined[name] = int(stated[0]) if stated.isdecimal() else count, stream.argument()

    def _filled(self, body: tuple[Node, ...], line: int, arguments: dict[str, tuple[Node, ...]]) -> tuple[Node, ...]:
        return tuple(
            Node(line, "{", arguments[node.token])
            if node.token in arguments
            else Node(line, node.token, self._filled(node.inside, line, arguments))
            for node in body
        )

    def expanded(self, nodes: Iterable[Node], depth: int = 0) -> list[Node]:
        """The nodes, with the file's own commands replaced by their definitions."""
        found, stream = [], Stream(nodes)
        for node in stream:
            self._budget -= 1
            if self._budget < 0 or depth > _DEEPEST:
                raise ValueError(f"line {node.line}: its commands expand to too much for a table of runs")
            if node.token.removesuffix("*") in _DEFINERS:
                self._define(stream)
            elif node.token in self._defined and not self._is_failure(node.token):
                count, body = self._defined[node.token]
                arguments = {f"#{i + 1}": stream.argument() for i in range(count)}
                found += self.expanded(self._filled(body, node.line, arguments), depth + 1)
            else:
                found.append(
                    node._replace(inside=tuple(self.expanded(node.inside, depth + 1))) if node.inside else node
                )
        return found

    def _is_failure(self, command: str) -> bool:
        return command in self._failures or command.lower().startswith(r"\fail")

    def script(self, level: str, text: str) -> str:
        if all((level, c) in _SCRIPTS for c in text):
            return "".join(_SCRIPTS[level, c] for c in text)
        return text if text in ("*", "**", "†", "‡", "′") else level + text

    def _pieces(self, stream: Stream) -> Iterator[str]:
        for node in stream:
            token = node.token.removesuffix("*") if node.token[0] == "\\" else node.token
            self._in_math ^= token in ("$", r"\(", r"\)")
            if token == "_" and not self._in_math and stream.peek() != "{":  # A script prints names unescaped.
                yield token
            elif token[0] == "{":
                inner = Stream(node.inside)
                if token != "{":  # Lines stacked in a cell, after their alignment.
                    inner.argument()
                yield "".join(self._pieces(inner))
            elif token[0] == "\\" and self._is_failure(token):
                yield "\0"
            elif token in _SILENT:
                stream.option()
                for _ in range(_SILENT[token]):
                    stream.argument()
            elif token in _LEVELS:
                yield self.script(_LEVELS[token], self.text(stream.argument()))
            elif token in _ACCENTS:
                yield self.text(stream.argument()) + _ACCENTS[token]
            elif token == r"\diagbox":  # Its first part names the rows.
                yield self.text(stream.argument())
                stream.argument()
            elif token in _PRINTED:
                # A name that was wrapped at a hyphen has no space there.
                yield "\1" if token == "\\\\" else _PRINTED[token]
            elif token[0] == "\\":
                self.unknown[token] = None
                yield "" if stream.peek() == "{" else token[1:]
            else:
                yield token.replace("---", "—").replace("--", "–")

    def text(self, nodes: Iterable[Node]) -> str:
        text = re.sub("(?<=\\w-)\1", "", "".join(self._pieces(Stream(nodes)))).replace("\1", " ")
        return "F" if "\0" in text else unicodedata.normalize("NFC", " ".join(text.split()))
