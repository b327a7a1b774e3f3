"""Stored learners of earlier formats, brought to the present one."""

from typing import Any

import torch

from ..problem.stretch import pack

State = dict[str, Any]  # a learner's `state_dict`, without a prefix
HEADER = "_extra_state"
_PROPOSERS = "strategy.proposers."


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


def _from_3(state: State) -> State:
    """Format 3 kept neither the back end that was asked for, nor whether the learner still learns."""
    return state | {HEADER: state[HEADER] | {"format": 4, "settings": {}}}


_STEPS = {1: _from_1, 2: _from_2, 3: _from_3}


def upgraded(state: State) -> State:
    """The same learner in the newest format. The state given is left as it is."""
    while step := _STEPS.get(state[HEADER]["format"]):
        state = step(state)
    return state
