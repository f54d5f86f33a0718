"""Wild blocks that stand at each limit of "Blocks that must be refused", and one step beyond it."""

from contextlib import suppress
from dataclasses import replace

from tests.spec.plain import with_valid_streams
from tools.wild_blocks import wild_block

# With these, a wild block has every kind of field, and is small.
COMPLETE = {"preview": 1, "finish": 1, "leads": 2, "rows": 9, "row": 3, "mean": 0, "down": 9, "up": 2**18}
COMPLETE |= {"spiht": 12, "method": 0, "own": 5}

# The field, its last allowed value, the first refused one, and what else makes the block have that field.
LIMITS = {
    "finish": ("finish", 2, 3, {}),
    "finish-without-preview": ("finish", 1, 0, {"preview": 0}),
    "checkpoints": ("checkpoints", 255, 256, {"spiht": 255}),
    "grade-high": ("grade", 65535, 65536, {}),
    "grade-low": ("grade", 0, -1, {}),
    "lowest": ("down", 2**31, 2**31 + 1, {}),
    "highest": ("up", 2**31 - 1, 2**31, {}),
    "marker": ("marker", 2**31 - 1, 2**31, {"invalid_end": -1}),
    "invalid-run": ("invalid_end", -1, 0, {}),
    "exponent": ("exponent", 21, 22, {}),
    "entry": ("entry", -127, -128, {}),
    "mixing-weight": ("mixing_weight", 2**16, 2**16 + 1, {"derived": 1, "h": 0}),
    "mixing-weight-shifted": ("mixing_weight", -32, -33, {"derived": 1, "h": 1}),
    "J": ("J", 10, 11, {}),
    "D-low": ("D", 1, 0, {}),
    "D-high": ("D", 9, 10, {}),
    "ramp": ("ramp", 4096, 4097, {}),
    "step": ("step", 2**11, 2**11 + 1, {"planes": 20}),
    "end": ("end", 2**21, 2**21 + 1, {}),
    "lead-in": ("lead_in", 2**17, 2**17 + 1, {}),
    "early": ("early", 0, 1, {}),
    "other-row": ("other", -1, 0, {}),
    "clusters": ("clusters", 8, 9, {}),
    "cluster-size": ("size", 8, 9, {"clusters": 2}),
    "used-place": ("used", -1, 0, {}),
    "used-place-J-under-3": ("used", -1, 0, {"J": 1}),
    "level": ("level", 2**15, 2**15 + 1, {"used": -1}),
    "gaps": ("gaps", 2**17, 2**17 + 1, {"ladder": 1, "leads": 1}),
    "gaps-in-range": ("gaps", 20, 21, {"ladder": 1, "up": 11}),
    "odd-place": ("odd", -1, 0, {"ladder": 1}),
    "surprise": ("surprise", 2**32, 2**32 + 1, {"ladder": 1, "odd": -1}),
    "held-run": ("held_end", -1, 0, {}),
    "held-value": ("held", 2**31, 2**31 + 1, {"held_end": -1}),
    "method": ("method", 2, 3, {}),
    "floor": ("floor", 2**31, 2**31 + 1, {"method": 2}),
    "count": ("count", 2**32, 2**32 + 1, {"method": 2}),
    "rule-weight": ("rule_weight", 2**19, 2**19 + 1, {"method": 1, "h": 0}),
    "rule-weight-shifted": ("rule_weight", -16, -17, {"method": 1, "h": 1}),
    "intercept": ("intercept", 2**46, 2**46 + 1, {"method": 1}),
    "tolerance": ("tolerance", 2**29, 2**29 + 1, {"ladder": 0, "low_bits": 0}),
    "tolerance-with-ladder": ("tolerance", 0, 1, {"ladder": 1, "low_bits": 0}),
    "tolerance-with-low-bits": ("tolerance", 0, 1, {"ladder": 0, "low_bits": 1}),
    "tolerance-without-preview": ("tolerance", 0, 1, {"ladder": 0, "low_bits": 0, "preview": 0}),
    "own-count": ("own", 36, 37, {}),
    "reach": ("reach", 15, 16, {}),
    "low-bits": ("low_bits", 24, 25, {}),
    "weight": ("weight", -32767, -32768, {}),
    "shape": ("shape", 4, 5, {}),
    "v": ("v", 1023, 1024, {}),
}

# For each rule of the streams: the options of `with_valid_streams`, and what is then done to the exact layer.
STREAM_FAULTS = {
    "state-small": ({"small_state": True}, bytes),
    "end-state": ({"last_end": 2**16 + 1}, bytes),
    "raw-left-over": ({"spare_raw": b"\0"}, bytes),
    "byte-left-over": ({}, lambda part: part + b"\0"),
    "word-left-over": ({}, lambda part: part + b"\0\0"),
    "word-missing": ({}, lambda part: part[:-2]),
    "state-missing": ({}, lambda part: part[:-4]),
}


def stream_block(name, faulty):
    """A block of three lanes. A stored lead uses no word, so its states end the layer."""
    method = 2 if name == "state-missing" else 0
    block = wild_block(0, **COMPLETE | {"preview": 0, "leads": 1, "row": 229, "dense": 0, "method": method})
    options, edit = STREAM_FAULTS[name] if faulty else ({}, bytes)
    block = with_valid_streams(block, **options)
    return replace(block, exact=edit(block.exact))


def limit_block(name, beyond, seed=0):
    field, last, first_refused, others = LIMITS[name]
    block = wild_block(seed, **COMPLETE | others | {field: first_refused if beyond else last})
    with suppress(IndexError):  # shape 5 has no table, and a run past the end no frame
        return with_valid_streams(block, seed)
    return block
