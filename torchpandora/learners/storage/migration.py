"""Stored learners of earlier formats, brought to the present one."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpandora_kernels.arguments import pack

from ..damage import require

FORMAT = 5
State = dict[str, Any]  # a learner's `state_dict`, without a prefix
HEADER = "_extra_state"
_PROPOSERS = "strategy.proposers."
_ENSEMBLE = "strategy.ensemble."
_EXPERTS = f"{_ENSEMBLE}experts."
_RENAMED = {
    f"{_PROPOSERS}listener.": f"{_EXPERTS}sampler.",
    _PROPOSERS: _EXPERTS,
    "strategy.chosen.": f"{_EXPERTS}set.",
    "strategy.history.": f"{_ENSEMBLE}history.",
    "strategy.ledger.costs": "strategy.estimator.planned",
    "strategy.ledger.": "strategy.estimator.",
}


def _from_1(state: State) -> State:
    """Format 1 kept every position, a copy of the history in each refitted proposer, and more members in `auto`."""
    state, header = dict(state), state[HEADER]
    options, members = header["options"], []
    state["strategy.keys"] = state.pop("keys")
    if options["against"] == "non-adaptive":
        state = {key.replace(f"{_PROPOSERS}set.", "strategy.chosen."): value for key, value in state.items()}
    else:
        if options["policy"] == "auto":
            members = ["ftrl", "slow", "greedy", "recent", "weitzman", "weitzman-conditional", "move-to-front"]
            members += ["thompson"] * (options["feedback"] == "bandit")
    state["strategy.history.count"] = torch.zeros_like(state["strategy.keys"])
    for key in [key for key in state if key.startswith(_PROPOSERS)]:
        owner, field = key.removeprefix(_PROPOSERS).split(".")
        ring = f"strategy.history.{'useful' if owner == 'greedy' else 'values'}"
        if field == "scalings":
            state[key] = state[key].flatten(1)
        elif field in ("seen", "times"):
            state[f"{_PROPOSERS}{owner}.losses.{field}"] = state.pop(key)
        elif field == "count":
            state["strategy.history.count"] = state.pop(key)
        elif field in ("rows", "needs"):
            kept = state.pop(key)
            kept = pack(kept) if kept.dtype == torch.bool else kept
            state[f"{ring}.{field}"] = torch.cat([kept, kept.new_zeros(len(kept), 1, *kept.shape[2:])], 1)
        elif field == "limits" and owner == "greedy":
            state[key] = state[key][:, :0]
    return state | {HEADER: header | {"format": 2, "members": members, "options": options | {"slots": "all"}}}


def _from_2(state: State) -> State:
    """Format 2 had one opening cost, no extras and no checksum, and the first edition of `auto`."""
    header = dict(state[HEADER])
    makeup = {
        "members": header.pop("members"),
        "edition": 1,
        "since": None,
        "features": 0,
        "advice": False,
        "changed": 0,
    }
    return state | {HEADER: header | {"format": 3, "makeup": makeup, "numbered": [], "meaning": None, "checksum": None}}


def _real(state: State, key: str) -> Tensor:
    """Take out a tensor that will be worked with, which must not hide what is wrong with it."""
    tensor = state.pop(key)
    require(tensor.is_floating_point() and ~tensor.isnan(), f"{key} has the wrong type, or is NaN")
    return tensor


def _split(state: State, key: str, names: str, dim: int = 1) -> None:
    """Give each column of a packed tensor its own name."""
    owner = key.rpartition(".")[0]
    columns = state.pop(key).unbind(dim)
    state |= {f"{owner}.{name}": part.clone() for name, part in zip(names.split(), columns, strict=True)}


def _prior(like: Tensor, first_rung: float = 8.2) -> Tensor:
    """That of the 16 straight and the 16 curved stops."""
    return like.new_tensor([2 * (stop < 16) + abs(stop % 16 - first_rung) for stop in range(32)])


def _stop(owner: str, costs: Tensor, level: Tensor, rounds: Tensor) -> State:
    """A learned stop. Its floor was 0, which holds until the end of the next epoch."""
    fields = {"costs": costs - costs.amin(-1, keepdim=True), "level": level, "floor": 0 * level, "recent": 0 * level}
    fields |= {"rounds": rounds.long(), "epoch": (rounds / 16).sqrt().long() + 1}
    return {f"{owner}.{name}": part.clone() for name, part in fields.items()}


def _mixture(state: State, header: dict[str, Any]) -> None:
    """The mixture held the shared stop too, and its schedule the variance."""
    gap, level, rounds = _real(state, "strategy.mixture.tally").unbind(1)
    lines = _real(state, "strategy.mixture.lines")
    state |= _stop(f"{_ENSEMBLE}stop", lines - _prior(lines), level, rounds)
    variance, options = torch.ones_like(gap), header["options"]
    if "strategy.schedule.totals" in state:
        _split(state, "strategy.schedule.totals", "spent rounds squares")
        variance = 1 + state.pop("strategy.schedule.squares")
    elif options["feedback"] == "bandit" and not options["interval"]:
        variance += 0.75 * min(0.5, 4 / header["n_boxes"]) * header["rounds"] ** (4 / 3)
    if (losses := state.pop("strategy.mixture.standings")).shape[1] > 1:
        fields = {"losses": losses, "gap": gap, "variance": variance}
        state |= {f"{_ENSEMBLE}hedge.{name}": part.clone() for name, part in fields.items()}


def _counts(state: State, owner: str) -> None:
    """Hit counts, in force and running."""
    for name, counts in zip(("in_force", "running"), state.pop(f"{owner}.counts").unbind(1), strict=True):
        state[f"{owner}.{name}.counts"] = counts
        _split(state, f"{owner}.{name}.counts", "opened hits selected log_values")


def _ladders(state: State, owner: str, header: dict[str, Any]) -> None:
    """The sampler compared 32 curved stops, at a scale of 1. The 16 around the best are kept, at a scale to suit."""
    excess, compared = (_real(state, f"{owner}.patience.{name}") for name in ("excess", "compared"))
    best = state.pop(f"{owner}.patience.best")
    require(compared.shape == excess.shape == (*best.shape, 31), "its stops have the wrong shape")
    require(best.dtype == torch.int64 and (best >= 0) & (best < 32), "a stop is off the ladder")
    first = (best - 8).clamp(0, 16)[..., None]
    rungs = first + torch.arange(16, device=best.device)
    # Neighbouring stops were compared on different numbers of rounds. The prior now favours the one in force.
    lean = (torch.arange(31, device=best.device) - 7.5).sign()
    rises = (lean - excess) * (compared.amax(-1, keepdim=True) + 1) / (compared + 1)
    summed = torch.nn.functional.pad(rises.cumsum(-1), (1, 0)).gather(-1, rungs)
    distance = (rungs - best[..., None]).abs().to(excess)
    curves = {"in_force": distance, "running": summed - summed.amin(-1, keepdim=True) + distance}
    level = first[..., 0].to(excess) * math.log(2) / 2
    rounds = torch.full_like(level[:, 0], max(header["rounds"], 1024))  # so that the scale moves off slowly
    extras = header["composition"]
    kinds = [(0, "rates"), *[(1, "neighbours")] * bool(extras["features"]), *[(2, "advice")] * extras["advice"]]
    for name, curved in curves.items():
        costs = torch.cat([curved.amax(-1, keepdim=True).expand(curved.shape), curved], -1)
        for place, kind in kinds:
            own = costs[:, place] - _prior(costs, 6.2 if kind == "rates" else 8.2)
            state |= _stop(f"{owner}.{name}.stops.{kind}", own, level[:, place], rounds)
    for name, record in zip(curves, state.pop(f"{owner}.record").unbind(1), strict=True):
        state[f"{owner}.{name}.record"] = record
        _split(state, f"{owner}.{name}.record", "rounds paid squares", 2)


def _expert(state: State, key: str, header: dict[str, Any]) -> None:
    """Bring the one tensor of an expert that has this key to format 4, with any that belong with it."""
    owner, _, field = key.rpartition(".")
    name, n = owner.removeprefix(_EXPERTS), header["n_boxes"]
    if field == "pace" and name in ("ftrl", "slow"):
        _split(state, key, "step energy")
        scalings, logits = state.pop(f"{owner}.scalings"), state[f"{owner}.logits"]
        state[f"{owner}.slot_scalings"], state[f"{owner}.box_scalings"] = (
            scalings[:, :-n].clone(),
            scalings[:, -n:].clone(),
        )
        state[f"{owner}.pending"] = logits[:, :0].clone()
    elif field == "limits" and name == "greedy":
        require(_real(state, key).numel() == 0, "greedy has limits")
    elif field == "counts" and name in ("thompson", "sampler"):
        _counts(state, owner)
        if name == "sampler":
            _ladders(state, owner, header)
    elif field == "counts" and name == "set":
        _split(state, key, "explored solved")
    elif field == "lines" and name in ("neighbours", "advice"):
        total, rounds = _real(state, f"{owner}.level").unbind(1)
        paid, risked = _real(state, key).unbind(1)
        costs = paid + 2 * risked / rounds.clamp(min=1)[:, None]
        state |= _stop(f"{owner}.stop", costs, total / rounds.clamp(min=1), rounds)
    elif field == "moments" and name in ("neighbours.past", "sampler.past", "sampler.waiting"):
        state[key] = state[key][:, :, None]
        _split(state, key, "mean precision")
        rows = state[f"{owner}.rows"]
        state[f"{owner}.rows"] = rows[..., :n].clone()
        state[f"{owner}.prices"] = rows[..., n].clone() if name == "neighbours.past" else torch.zeros_like(rows[..., 0])


def _from_3(state: State) -> State:
    """Format 3 packed fields by column number, had three kinds of learned stop, and did not keep the back end."""
    header = dict(state[HEADER])
    old = header.pop("makeup")
    experts = [name.replace("listener", "sampler") for name in old["members"]]
    composition = {"experts": experts, "varying_since": old["since"], "changed_at": old["changed"]}
    header |= {"format": 4, "settings": {}, "checksum": None}
    header["composition"] = composition | {name: old[name] for name in ("edition", "features", "advice")}
    state = {_renamed(key): part for key, part in state.items()} | {HEADER: header}
    if header["options"]["against"] == "non-adaptive":
        state[f"{_ENSEMBLE}history.count"] = torch.zeros_like(state["strategy.keys"])
        if old["changed"]:
            state[f"{_ENSEMBLE}history.born"] = torch.zeros_like(state[f"{_EXPERTS}set.x"], dtype=torch.int64)
    if "strategy.mixture.tally" in state:
        _mixture(state, header)
    if "strategy.estimator.totals" in state:
        _split(state, "strategy.estimator.totals", "paid seen present rounds")
        state["strategy.estimator.has_unit"] = torch.full_like(state["strategy.keys"], header["rounds"] > 0).bool()
    for key in [key for key in state if key.startswith(_EXPERTS)]:
        _expert(state, key, header)
    return state


def _renamed(key: str) -> str:
    return next((new + key.removeprefix(old) for old, new in _RENAMED.items() if key.startswith(old)), key)


def _from_4(state: State) -> State:
    """Format 4 kept no names of features, and some of `auto`'s experts had other names than their candidates."""
    header = state[HEADER] | {"format": 5, "features": None, "unset": [], "checksum": None}
    composition = dict(header["composition"])
    header["edition"] = composition.pop("edition")
    policy, names = header["options"]["policy"], {}
    if policy == "auto" or (isinstance(policy, dict) and policy.get("own", "").split("+")[0] == "auto"):
        names = {"greedy": "soft-greedy", "greedy-by-cost": "greedy", "slow": "cumulative-slow"}
        names["sampler"] = "listener" if header["edition"] == 1 else "thompson"
    header["composition"] = composition | {"experts": [names.get(name, name) for name in composition["experts"]]}

    def renamed(key: str) -> str:
        name, _, rest = key.removeprefix(_EXPERTS).partition(".")
        return f"{_EXPERTS}{names.get(name, name)}.{rest}" if key.startswith(_EXPERTS) else key

    return {renamed(key): part for key, part in state.items()} | {HEADER: header}


_STEPS = {1: _from_1, 2: _from_2, 3: _from_3, 4: _from_4}


def upgraded(state: State) -> State:
    """The same learner in the newest format. The state given is left as it is."""
    while step := _STEPS.get(state[HEADER]["format"]):
        state = step(state)
    return state
