"""Nodes for a demo, a benchmark or a test, which must never reach a real vehicle."""

import contextlib
import ctypes
import os
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import yaml

from sampling_gpmpc_ros.errors import InputError

_DOMAINS = range(60, 102)
_FIRST_PORT, _PORTS_PER_DOMAIN = 7400, 250
_LEADS_ELSEWHERE = (
    "ROS_STATIC_PEERS",
    "ROS_DISCOVERY_SERVER",
    "FASTRTPS_DEFAULT_PROFILES_FILE",
    "FASTDDS_DEFAULT_PROFILES_FILE",
    "FASTDDS_ENVIRONMENT_FILE",
    "FASTDDS_BUILTIN_TRANSPORTS",
    "ROS2_EASY_MODE",
    "CYCLONEDDS_URI",
    "ROS_LOCALHOST_ONLY",
)
_CONFINABLE = ("rmw_fastrtps_cpp", "rmw_fastrtps_dynamic_cpp", "rmw_cyclonedds_cpp")
"""The middlewares that are known to keep to the discovery range. Zenoh's does not."""
_PR_SET_PDEATHSIG = 1


def check_middleware() -> None:
    """Raise InputError unless the middleware can be kept on this machine. It sends nothing."""
    if not (name := os.environ.get("RMW_IMPLEMENTATION")):
        from rclpy.utilities import get_rmw_implementation_identifier

        name = get_rmw_implementation_identifier()
    if name not in _CONFINABLE:
        raise InputError(
            f"{name} cannot be kept on this machine, so simulated commands could reach a vehicle; "
            f"set RMW_IMPLEMENTATION to {_CONFINABLE[0]} or {_CONFINABLE[-1]}"
        )


@contextlib.contextmanager
def private_domain() -> Iterator[int]:
    """Put this process and its children on loopback, in a ROS domain that is not in use."""
    check_middleware()
    before = dict(os.environ)
    with socket.socket(socket.AF_UNIX) as claim:
        domain = _claim_domain(claim)
        for name in _LEADS_ELSEWHERE:
            os.environ.pop(name, None)
        os.environ.update(ROS_DOMAIN_ID=str(domain), ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST")
        os.environ["SKIP_DEFAULT_XML_FILE"] = "1"  # Fast DDS's profile in the current folder
        if os.environ.get("ROS_DISTRO") == "humble":
            os.environ["ROS_LOCALHOST_ONLY"] = "1"
        try:
            yield domain
        finally:
            os.environ.clear()
            os.environ.update(before)


def _claim_domain(claim: socket.socket) -> int:
    """The claim is a name in Linux's abstract socket namespace, which ends with the process."""
    ports = _udp_ports()
    taken = {str((port - _FIRST_PORT) // _PORTS_PER_DOMAIN) for port in ports}
    taken.add(os.environ.get("ROS_DOMAIN_ID", ""))
    for domain in _DOMAINS:
        if str(domain) not in taken:
            with contextlib.suppress(OSError):
                claim.bind(f"\0sampling_gpmpc_ros.domain.{domain}")
                return domain
    raise InputError(f"ROS domains {_DOMAINS[0]} to {_DOMAINS[-1]} are all in use")


def _udp_ports() -> list[int]:
    with contextlib.suppress(OSError):
        rows = Path("/proc/net/udp").read_text().splitlines()[1:]
        return [int(row.split()[1].split(":")[1], 16) for row in rows]
    return []


@contextlib.contextmanager
def node_process(
    name: str,
    parameters: Mapping[str, Any],
    arguments: Sequence[str] = (),
    log: IO[Any] | None = None,
) -> Iterator["subprocess.Popen[bytes]"]:
    """The executable `name` as a child, which outlives neither the block nor this process."""
    values = {key: list(v) if isinstance(v, tuple) else v for key, v in parameters.items()}
    prctl = ctypes.CDLL(None).prctl
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
        yaml.safe_dump({"/**": {"ros__parameters": values}}, file)
        file.flush()
        command = [sys.executable, "-m", "sampling_gpmpc_ros.ros", name]
        process = subprocess.Popen(
            [*command, "--ros-args", "--params-file", file.name, *arguments],
            # The same import path, and so the same code and the same plug-ins.
            env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,  # Ctrl-C is for the parent, which then ends the child
            preexec_fn=lambda: prctl(_PR_SET_PDEATHSIG, int(signal.SIGTERM)),
        )
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(timeout=5)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
