"""What a heading means."""

import functools
import re
import unicodedata
from typing import Any, NamedTuple

KEYS = ("problem", "n", "start", "method")
COSTS = ("nit", "nfev", "njev", "time")
OUTCOMES = ("success", "failed", "exitflag", "warnflag", "status", "flag", "message")
ABBREVIATIONS = {"nit": "NOI", "nfev": "NOF", "njev": "NOG", "time": "CPU"}

_KEYS = {
    "problem": "problem problems problemname function functions functionname testfunction testfunctions testproblem "
    "testproblems testfun prob pb func fn probname funcname funname fname instance instances",
    "method": "method methods methodname algorithm algorithms alg solver solvers solvername algname algo "
    "optimizer optimiser",
    "n": "n dim dims dimension dimensions size variables nvar nvars dimn ndim",
    "noise": "noise noiselevel noiselevels noiseratio noisedensity noiserate",
    "start": "start",
    "point": "initialpoint initialpoints startingpoint startingpoints startpoint initialguess initialvalue x0 ip "
    "initpoint initpt initialpt startingpt",
    # These name the problem only where nothing else does.
    "name": "name image images imagename testimage picture pictures case testcase",
    "number": "no nr id number problemno problemnumber functionno pno",
}
_MEASURES = {
    "nit": "nit noi ni it itr itrs itn iter iters niter nitr iteration iterations",
    "nfev": "nfev nof nf nfe fe fev feval fevals nfeval fg nfg fgev fgcnt evals evaluations functionevaluations "
    "functionevaluation functioncalls",
    "njev": "njev nog ng nge ge gev geval gevals ngev ngeval gradients gradientevaluations gradientevaluation",
    "time": "time seconds runtime walltime cputime cpu tcpu cput cpus timecpu cpuseconds elapsedtime",
    "fun": "fun fmin fval fx fopt",
    "success": "success solved converged",
    "status": "status",
    "grad_norm": "gnorm normg gradnorm gradientnorm",
    "": "norm residual error nrs irs restarts",
}
# These give way to another column with the same meaning.
_FURTHER = {
    "nit": "nits nitn numiter numiters numiterations niters niterations itercount iterationcount",
    "nfev": "funccount funcount fcount fcalls funcalls funccalls nevalobj objevals funcevals funevals fnevals nfun "
    "nfunc numf nfevals nfevs functioncount nofe fcnt nff funeval funceval fneval functioneval functionevals",
    "njev": "gradcount gcount gcalls gradcalls gradientcalls nevalgrad gradevals ngrad numg ngevals njevs noge gcnt "
    "gradeval gradienteval gradientevals",
    "time": "elapsed timerun timeelapsed solvetime exectime executiontime runningtime computationtime duration",
    "fun": "objective objectivevalue obj objval fvalue functionvalue finalvalue finalf ffinal fstar fbest fk fxk valf "
    "minf minimum minimumvalue optimalvalue",
    "grad_norm": "g gk gx gxk gstar normgk normgrad normofgradient firstorderopt firstorderoptimality dualfeas "
    "gresidual gn gnrm ginf",
    "psnr": "psnr psnrdb",
    "discarded": "discarded",
    "success": "successful succeeded isconverged issuccess hasconverged conv ok",
    "failed": "failed failure isfailed iterationlimitreached",
    "exitflag": "exitflag eflag",
    "warnflag": "warnflag",
    "status": "outcome termination terminationstatus terminationreason exitstatus solverstatus retcode returncode "
    "stopreason convergence task",
    "flag": "flag iflag exitcode exit ier ierr errorcode statuscode stopflag info inform istop",
    "message": "message msg exitmessage result reason stop remark remarks note notes comment comments",
}
# A method may well be called T, so these count only beside another measure.
_LETTERS = {"k": "nit", "t": "time", "ct": "time", "f": "fun"}
_SECONDS = {"ms": 1e-3, "msec": 1e-3, "milliseconds": 1e-3, "μs": 1e-6, "us": 1e-6, "min": 60.0, "minutes": 60.0}
_UNIT = re.compile(rf"[\s,_(\[/]+(?:in )?({'|'.join(_SECONDS)}|s|secs?|seconds)\.?[)\]]?$")


class Measure(NamedTuple):
    name: str  # Empty for one that the bench has no use for.
    unit: float = 1.0

    @property
    def spelled(self) -> str:
        """A heading that means this."""
        unit = next((f" ({word})" for word, seconds in _SECONDS.items() if seconds == self.unit), "")
        return (self.name or "norm") + unit


def _by_spelling(spellings: dict[str, str]) -> dict[str, str]:
    return {spelling: meaning for meaning, listed in spellings.items() for spelling in listed.split()}


_KEY_OF, _MEASURE_OF = _by_spelling(_KEYS), _by_spelling(_MEASURES) | _by_spelling(_FURTHER)
_RANKS = {spelling: i for i, spelling in enumerate(_by_spelling(_FURTHER), 1)}


def _plain(cell: Any) -> str:
    return unicodedata.normalize("NFKC", str(cell)).casefold().strip()


def _look_up(text: str, meanings: dict[str, str]) -> str | None:
    return meanings.get(_letters(text))


def _letters(text: str) -> str:
    text = re.sub(r"^(# ?|(total )?(number|num|no)\.? of )(?=[fg]$)", "n", re.sub(r"∇ ?f", "g", text))
    if re.fullmatch(r"(‖|\|\|) ?[fg].*(‖|\|)[\^_]?\S?", text):
        return "gnorm"
    return re.sub(r"[\W_]", "", re.sub(r"^(total )?(number|num|no)\.? of |^output\.", "", text))


def rank(heading: str) -> int:
    """0 for a heading that is sure of its meaning, and more for one that gives way to another."""
    text = _plain(heading)
    spellings = (text, _UNIT.sub("", text), *text.split()[-1:], *text.split()[:1])
    return next((_RANKS.get(s, 0) for s in map(_letters, spellings) if s in _MEASURE_OF), 0)


@functools.lru_cache(4096)
def key(cell: Any) -> str | None:
    """Which of the things that tell runs apart the heading names."""
    text = _plain(cell)
    return "number" if text == "#" else _look_up(text, _KEY_OF) or _look_up(re.sub(r"[(\[/].*", "", text), _KEY_OF)


def _measure(text: str, meanings: dict[str, str]) -> Measure | None:
    unit = _UNIT.search(text)
    if unit and _look_up(text[: unit.start()], meanings) == "time":
        return Measure("time", _SECONDS.get(unit[1], 1.0))
    name = _look_up(text, meanings)
    return None if name is None else Measure(name)


@functools.lru_cache(4096)
def measures(cell: Any, beside_others: bool = False) -> tuple[Measure, ...]:
    """What each cell under the heading holds, in order: one thing for NOI, three for NI/NF/CPU, none for FR."""
    text, lenient = _plain(cell), _MEASURE_OF | _LETTERS
    if whole := _measure(text, lenient if beside_others else _MEASURE_OF):
        return (whole,)
    found: list[Measure | None] = []
    for part in re.split(r"[/\\]", text[1:-1] if re.fullmatch(r"\(.*\)|\[.*\]", text) else text):
        words = [_measure(word, _MEASURE_OF) for word in re.findall(r"[^\s(),;\[\]]+", part)]
        if one := _measure(part.strip(), lenient):
            found.append(one)
        elif len(words) > 1 and any(words) and not all(words):
            return ()  # A name and a measure, as in FR (NOI/NOF).
        else:
            found += words if any(words) else [None]
    if found[0] is None or sum(one is not None for one in found) < 2:
        return ()
    return tuple(one or Measure("") for one in found)


def annotated(cell: Any) -> tuple[Measure, ...]:
    """As `measures`, for a heading whose brackets can only hold a remark."""
    return measures(cell) or measures(re.sub(r"[(\[].*", "", str(cell)))


def has_cost(found: tuple[Measure, ...]) -> bool:
    return any(one.name in COSTS for one in found)


def named_measures(cell: Any) -> list[tuple[str, tuple[Measure, ...]]]:
    """The ways to halve a heading such as FR NOI, NOF_FR or FR (NOI/NOF), the longest measure first."""
    text = str(cell)
    gaps = [] if measures(text) else re.finditer(r"[\s_:.,/]+[-–]?\s*|[-–]|(?=[(\[])", text)
    halves = [(text[: gap.start()], text[gap.end() :]) for gap in gaps]
    return [
        (name[1:-1] if re.fullmatch(r"\(.*\)|\[.*\]", name) else name, measures(rest))
        for name, rest in [*halves, *((after, before) for before, after in reversed(halves))]
        if name and measures(rest)
    ]


def setting(cell: Any) -> tuple[str, str] | None:
    """The key and its value in a heading such as n = 1000 or 30% noise."""
    text = str(cell)
    if noise := re.fullmatch(r"(?i)(\d[\d.]* ?%)[a-z -]* noise|noise[a-z ]*[=:]? ?(\d[\d.]* ?%?)", text):
        return "noise", noise[1] or noise[2]
    match = re.fullmatch(r"(\w+)\s*[=:]\s*(\d.*)", text)
    return ("n", match[2]) if match and key(match[1]) == "n" else None


def mentioned(note: str) -> set[tuple[Measure, ...]]:
    """The packed forms, such as NOI/NOF, that a title or a note spells out."""
    forms = re.findall(r"\w+(?:\s*/\s*\w+)+(?:\s*\((?:ms|s|min)\))?|\w+\s?\(\w+\)", note)
    return {found for found in map(measures, forms) if len(found) > 1 and has_cost(found)}


def subjects(title: str) -> set[tuple[Measure, ...]]:
    """The costs that a title speaks of; "after 1000 iterations" is a limit, and not its subject."""
    text = re.sub(r"(?<!table )\b\d+ \w+|\b(it|seconds)\b", "", _plain(title))
    phrases = re.findall(r"gradient evaluations|(?:cpu )?\w+(?: \(\w+\)| in (?:ms|milliseconds|minutes))?", text)
    return {found for found in map(annotated, phrases) if len(found) == 1 and has_cost(found)}
