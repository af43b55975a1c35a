"""Kinds of converter: how each behaves, and what its profile has to say."""

from tests.lab.outside.converters import ENABLE, ENABLE_COIL, HEARTBEAT_COIL, TRIGGER, WATCHDOG

PLAIN = {
    "format": 1,
    "kind": "emulator",
    "type": "int32",
    "registers": {
        "p": {"address": 0},
        "q": {"address": 2},
        "watchdog": {"address": WATCHDOG, "type": "uint16"},
    },
}


def _step(address, value, kind="uint16"):
    return [{"address": address, "value": value, "type": kind}]


ENABLED = {"on_start": _step(ENABLE, 1), "on_stop": _step(ENABLE, 0)}
TRIGGERED = {"after_setpoint": _step(TRIGGER, 1)}
KINDS = {
    "plain": ({}, {}),
    "enabled": ({"needs_enable": True}, ENABLED),
    "triggered": ({"needs_trigger": True}, TRIGGERED),
    "coils": (
        {"needs_enable": True, "heartbeat_s": 4},
        {
            "on_start": _step(ENABLE_COIL, True, "coil"),
            "on_stop": _step(ENABLE_COIL, 0, "coil"),
            "registers.watchdog": None,
            "registers.heartbeat": {"address": HEARTBEAT_COIL, "type": "coil"},
        },
    ),
    "forgetful": ({"drops_after_s": 0.8}, {"resend_s": 0.8}),
    "unreadable": ({"unreadable": (0, 1, 2, 3, WATCHDOG)}, {"read_back": False}),
    "unreadable watchdog": ({"unreadable": (WATCHDOG,)}, {}),
    "short requests": ({"most_words": 3}, {"max_block": 3}),
    "all at once": (
        {"needs_enable": True, "needs_trigger": True, "drops_after_s": 1.6, "unreadable": (0, 1, 2, 3)},
        ENABLED | TRIGGERED | {"resend_s": 1.6, "read_back": False},
    ),
}
