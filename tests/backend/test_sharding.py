"""Both kinds of sharding, on four CPU devices and on two processes. Each needs a fresh process."""

import socket
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.full

SCRIPT = Path(__file__).with_name("sharded_checks.py")


def run_together(*commands):
    processes = [
        subprocess.Popen(
            [sys.executable, SCRIPT, *command],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for command in commands
    ]
    try:
        for process in processes:
            output = process.communicate(timeout=1200)[0]
            assert process.returncode == 0, output
            assert "checked on 4 devices" in output
    finally:
        for process in processes:
            process.kill()


def test_four_devices():
    run_together([])


def test_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    run_together([address, "0"], [address, "1"])
