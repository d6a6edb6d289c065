"""Whether a run succeeded, by the words and codes of jaxcg, MATLAB, SciPy and Julia."""

import enum
import re
from typing import Any

from jaxcg.bench._reading import _numbers
from jaxcg.bench._reading._records import ABSENT, Cell


class Says(enum.Enum):
    SUCCESS = enum.auto()
    FAILURE = enum.auto()
    NEARLY = enum.auto()  # A success to some solvers, and a failure to others.
    UNKNOWN = enum.auto()


_YES = re.compile(r"true|yes|y|wahr|vrai|verdadero|✓|✔|√")
_NO = re.compile(r"false|no|n|falsch|faux|falso")
_SUCCESS = re.compile(
    r"(converge[ds]|convergence|convergent|conv|success(ful(ly)?)?|succeeded|(locally )?solved|ok|pass(ed)?|optimal"
    r"|c|s|first order|small (residual|decrease)|solve succeeded|[fxg]tol reached|local minimum (found|reached)"
    r"|optimi[sz]ation (terminated successfully|completed)|[fxg]tol termination condition is satisfied"
    r"|(gradient|function) converged|solved stationary point)( |$)"
)
_NEARLY = re.compile(r"acceptable|almost|minimum possible|small step|stalled success|inaccurate|feasible point")
_FAILURE = re.compile(
    r"^d$|fail|\bmax|limit|exceed|too (many|small|large)|abnormal|error|exception|\b(not|no|non|didn t|cannot|unable)\b"
    r"|\b(un|non)(conv|solv|succ|conf|bound|known|finite)|diverg|\bnan\b|\binf\b|overflow|precision loss|infeasible"
    r"|stall|stagna|slow progress|premature|neg pred|time ?out|time out|interrupt|abort|^user$|callback|stop ?iteration"
)


def _words(cell: Any) -> str:
    """MaxIters, :max_iters and ReturnCode.MaxIters are all "max iters"."""
    text = re.sub(r"^(b'|\w+\.(?=[A-Z]))", "", str(cell)[:2000]).replace("NaN", "nan")
    return " ".join(re.findall(r"[^\W_]+|[✓✔√]", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()))


def _number(cell: Any) -> float | None:
    return _numbers.parse(cell, ".") if "," not in str(cell) else _numbers.parse(cell, ",")


def says(column: str, cell: Any) -> Says:
    words, number = _words(cell), _number(cell)
    truth = True if _YES.fullmatch(words) else False if _NO.fullmatch(words) or cell == "" else None
    if column in ("success", "failed") and (truth is not None or number in (0, 1)):
        return Says.SUCCESS if bool(truth or number) == (column == "success") else Says.FAILURE
    if number is not None:
        # MATLAB's flag is positive on success, and SciPy's warnflag is 0. Other codes have no one meaning.
        solved = {"exitflag": number > 0, "warnflag": number == 0}.get(column)
        return Says.UNKNOWN if solved is None else Says.SUCCESS if solved else Says.FAILURE
    if cell == "":
        return Says.UNKNOWN
    if _NEARLY.search(words):
        return Says.NEARLY
    if truth or _SUCCESS.fullmatch(_words(re.split(r"\.\s|\.$", str(cell))[0])):
        return Says.SUCCESS
    fails, succeeds = _FAILURE.search(words) or truth is False or _numbers.is_failure(cell), _SUCCESS.match(words)
    return Says.FAILURE if fails else Says.SUCCESS if succeeds and len(succeeds[1]) > 1 else Says.UNKNOWN


def _column(name: str, cells: list[Cell]) -> list[Says]:
    known = {value: says(name, value) for value in {cell.value for cell in cells}}
    if name != "success" and all(verdict is Says.FAILURE for value, verdict in known.items() if value != ""):
        known[""] = Says.SUCCESS  # A column that notes only the failures.
    if name == "message" and any(verdict is Says.SUCCESS for value, verdict in known.items() if value != ""):
        known = {value: Says.NEARLY if verdict is Says.UNKNOWN else verdict for value, verdict in known.items()}
    return [Says.SUCCESS if cell is ABSENT else known[cell.value] for cell in cells]


def _listed(cells: list[Cell], verdicts: list[Says], wanted: Says) -> str:
    values = dict.fromkeys(str(c.value)[:40] for c, says in zip(cells, verdicts, strict=True) if says is wanted)
    return ", ".join(map(repr, [value for value in values if value][:6]))


def stated(
    columns: dict[str, list[Cell]], counted: list[bool], successes: tuple[str, ...]
) -> tuple[list[bool | None], list[str]]:
    """Each run's outcome, or None where none is stated, and what the user should be told.

    `counted` says which runs have their counts, and `successes` are the user's words and codes for success.
    """
    verdicts = {name: _column(name, cells) for name, cells in columns.items()}
    identity = lambda cell: _words(cell) if _number(cell) is None else _number(cell)
    given = set(map(identity, successes))
    for name, cells in columns.items():
        if given and any(identity(cell.value) in given for cell in cells):
            worded = lambda cell, says: says is Says.SUCCESS and _number(cell.value) is None
            return [identity(c.value) in given or worded(c, v) for c, v in zip(cells, verdicts[name], strict=True)], []
    open_rows = lambda name, *kinds: [i for i, says in enumerate(verdicts[name]) if says in kinds and counted[i]]
    clear = [name for name in columns if not open_rows(name, Says.UNKNOWN, Says.NEARLY)]
    remarks = []
    if not clear:
        clear = [name for name in columns if not open_rows(name, Says.UNKNOWN)]
        for name in (name for name in columns if name != "message" and not clear):
            line, value, _ = columns[name][open_rows(name, Says.UNKNOWN)[0]]
            raise ValueError(
                f"line {line}: {name} is {str(value)[:40]!r}, which could be a success or a failure; give the words or "
                "codes that mean success to the option --success (for SciPy's status, --success 0)"
            )
        for name in clear or columns:
            for kind, reading in ((Says.NEARLY, "as a failure"), (Says.UNKNOWN, "as no outcome")):
                if listed := _listed(columns[name], verdicts[name], kind):
                    remarks.append(f"read {listed} {reading}; give the words that mean success to the option --success")
    # A remark cannot overrule a column that states the outcome.
    heeded = [name for name in columns if name != "message" or set(clear) <= {"message"}]

    def outcome(i: int) -> bool | None:
        if any(
            verdicts[n][i] is Says.FAILURE or (verdicts[n][i] is Says.NEARLY and n in (clear or heeded)) for n in heeded
        ):
            return False
        return any(columns[name][i].value != "" and verdicts[name][i] is Says.SUCCESS for name in heeded) or None

    return [outcome(i) for i in range(len(counted))], remarks
