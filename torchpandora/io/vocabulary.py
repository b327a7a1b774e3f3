"""What the words in a file suggest. They are evidence for a reading, and never change a name."""

import re

ID_NAME = re.compile(
    r"|unnamed: \d+|__index_level_\d+__|#|(.*[ _.-])?id|idx|index|round|row|run|instance|task|data ?set|scenario",
    re.I,
)
INDEX_NAME = re.compile(r"|unnamed: 0|__index_level_0__", re.I)


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


ROUND = _set(
    "round run instance task dataset scenario cycle build commit revision file problem question q query prompt mutant "
    "basket transaction invoice sample example benchmark formula pipeline episode"
)
BOX = _set(
    "box algorithm algo solver test testcase model item variable method classifier product codec heuristic version "
    "tool engine config configuration"
)
REPEAT = _set("seed rep repetition trial attempt try")
COUNTER = ROUND | _set("seed fold rep repetition trial epoch timestamp date year number no")
IN_TIME = _set("round run cycle build commit revision pipeline episode epoch date day week timestamp")
COST = _set("cost duration time seconds elapsed latency price usd")
STATUS = _set("status runstatus state outcome verdict result exit exitcode returncode")
HIGHER = _set(
    "accuracy acc score auc auroc roc f1 precision recall reward bleu rouge correct r2 map ndcg mrr iou dice psnr ssim "
    "kappa mcc elo throughput speedup profit utility winrate win pass success quality"
)
LOWER = _set(
    "error err loss time runtime cputime walltime seconds sec ms duration elapsed cost price usd latency par par2 "
    "par10 brier penalty inaccuracy rmse mse mae mape wer perplexity regret gap memory bytes size"
)
SUMMARY = _set("total sum mean average avg median min minimum max maximum best worst vbs vws oracle overall all")
SUCCESS = _set(
    "ok success successful succeeded solved done complete completed finished pass passed sat unsat optimal correct "
    "satisfiable unsatisfiable"
)
FAILURE = _set(
    "fail failed failure error crash crashed timeout time-out memout oom killed aborted abort unsolved unknown other "
    "not_applicable wrong incorrect cancelled canceled segfault tle mle dnf err exception"
)
SKIPPED = _set("skip skipped notrun not_run ignored disabled deselected")
_FILLERS = _set("id name nr num number no class case path hash sha key code")
_KNOWN = STATUS | COST | LOWER | HIGHER
_GAVE_UP = re.compile(r"[>≥]=? ?[0-9.,]+ ?[a-z]*|[tm]/o|timed? ?out\b.*|out of (time|memory)\b.*")


def words_in(name: str) -> set[str]:
    """The words of `buildId`, `test_names` or `Run time`, in lower case and in the singular."""
    found = (word.lower() for word in re.findall(r"[A-Z]?[a-z]+[0-9]*|[A-Z]+[0-9]*(?![a-z])", name))
    return {word if word in _KNOWN or word in SUMMARY else word.removesuffix("s") for word in found}


def is_plainly(name: str, words: frozenset[str]) -> bool:
    """Whether a name is one of these words, with none beside it that could change its meaning."""
    return bool((found := words_in(name)) & words) and found <= words | _FILLERS


def is_measure(name: str) -> bool:
    return bool(words_in(name) & _KNOWN)


def role_of(name: str) -> float:
    """1 if a column of this name holds rounds, and −1 if boxes. A half for a hint, and 0 for none or for both."""
    found = words_in(name)
    if found & (COST | STATUS | HIGHER):
        return 0
    if found & (ROUND | BOX):
        return (bool(found & ROUND) - bool(found & BOX)) / (1 if is_plainly(name, ROUND | BOX) else 2)
    if name.lower() == "name":
        return -0.5
    return 0.5 if (name and ID_NAME.fullmatch(name)) or name.lower() in IN_TIME else 0


def higher_is_better(name: str) -> bool:
    return bool((found := words_in(name)) & HIGHER) and not found & LOWER


def is_failure(cell: str) -> bool:
    """Whether a whole cell says that a run failed."""
    return cell.lower() in FAILURE or _GAVE_UP.fullmatch(cell.lower()) is not None


def names_a_failure(status: str) -> bool:
    """The same for a status, which may say more: `starexec-unknown`, `ERROR (1)`."""
    words = set(re.findall("[a-z]+", status.lower()))
    return is_failure(status) or bool(words & FAILURE and not words & {*SUCCESS, "no", "not", "without"})
