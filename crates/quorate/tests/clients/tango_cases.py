"""Uses the TangoTest device sys/tg_test/1 with PyTango.

Usage: tango_cases.py PORT [recall]

PORT is TangoTest, or a gateway of it, on this machine. With `recall`, only checks that what an
earlier run wrote is still there. Every reply is the same from each copy, apart from its times.
"""

import sys
from collections.abc import Callable
from typing import Any

import tango  # type: ignore[import-not-found,import-untyped,unused-ignore]

PATIENCE_MS = 30_000
# TangoTest generates the values of most other attributes in a thread of its own.
WRITES: dict[str, object] = {
    "ampli": 12.5,
    "string_scalar": "written through the gateway",
    "boolean_scalar": False,
    "double_spectrum": [number / 4 for number in range(256)],
    "string_spectrum": ["one", "", "three"],
}


def plain(value: Any) -> object:
    """Turns PyTango's arrays and tuples into lists."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def equal(got: object, expected: object) -> None:
    assert plain(got) == expected, f"expected {expected!r:.500}, got {got!r:.500}"


def refused(call: Callable[[], object], reason: str) -> None:
    try:
        call()
    except tango.DevFailed as error:
        equal(error.args[0].reason, reason)
    else:
        raise AssertionError(f"no {reason}")


def state_and_status(device: Any) -> None:
    device.ping()
    equal(device.state(), tango.DevState.RUNNING)
    equal(device.status(), "The device is in RUNNING state.")


def scalar_commands(device: Any) -> None:
    for command, value in {
        "DevVoid": None,
        "DevBoolean": True,
        "DevShort": -300,
        "DevLong": 2**31 - 1,
        "DevULong64": 2**64 - 1,
        "DevFloat": 1.5,
        "DevDouble": -2.5e100,
        "DevString": "déjà vu",
    }.items():
        equal(device.command_inout(command, value), value)


def array_commands(device: Any) -> None:
    for command, value in {
        "DevVarCharArray": [0, 1, 255],
        "DevVarShortArray": [-1, 2, -3],
        "DevVarLong64Array": [-(2**60), 2**60],
        "DevVarDoubleArray": [number / 8 for number in range(5000)],
        "DevVarStringArray": ["x" * (number % 11) for number in range(300)],
        "DevVarLongStringArray": [[1, 2, 3], ["a", "bc"]],
        "DevVarDoubleStringArray": [[0.5], ["half", ""]],
    }.items():
        equal(device.command_inout(command, value), value)


def attribute_config(device: Any) -> None:
    config = device.get_attribute_config("double_spectrum")
    equal(config.name, "double_spectrum")
    equal(config.data_type, tango.CmdArgType.DevDouble)
    equal(config.data_format, tango.AttrDataFormat.SPECTRUM)
    equal(config.writable, tango.AttrWriteType.READ_WRITE)
    assert set(WRITES) <= set(device.get_attribute_list())


def failures(device: Any) -> None:
    refused(lambda: device.command_query("NoSuchCommand"), "API_CommandNotFound")
    refused(lambda: device.read_attribute("no_such_attribute"), "API_AttrNotFound")
    refused(lambda: device.read_attribute("throw_exception"), "exception test")
    refused(lambda: device.write_attribute("short_scalar_ro", 1), "API_AttrNotWritable")


def write(device: Any) -> None:
    for name, value in WRITES.items():
        device.write_attribute(name, value)


def recall(device: Any) -> None:
    for name, value in WRITES.items():
        equal(device.read_attribute(name).value, value)
    equal([each.w_value for each in device.read_attributes(list(WRITES))], list(WRITES.values()))


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[2:] not in ([], ["recall"]):
        sys.exit(__doc__)
    device = tango.DeviceProxy(f"tango://127.0.0.1:{int(sys.argv[1])}/sys/tg_test/1#dbase=no")
    device.set_timeout_millis(PATIENCE_MS)
    cases = [state_and_status, scalar_commands, array_commands, attribute_config, failures, write]
    cases = [recall] if sys.argv[2:] else [*cases, recall]
    for run in cases:
        print(run.__name__, flush=True)
        run(device)
    print(f"all {len(cases)} cases passed")


if __name__ == "__main__":
    main()
