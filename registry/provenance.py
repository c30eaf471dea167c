"""Who ran something, in which process, and from which code."""

import getpass
import json
import os
import socket
import subprocess
from functools import cache
from importlib import metadata
from pathlib import Path

import psutil

DISTRIBUTION = "dense-ml"


def user_name() -> str:
    try:
        return os.environ.get("MLFLOW_TRACKING_USERNAME") or getpass.getuser()
    except (KeyError, OSError):
        return "unknown"


def process_name() -> str:
    return f"{socket.gethostname()} {os.getpid()}"


def has_ended(process: str) -> bool:
    """Whether a process named by `process_name` is known to be gone. One on another machine is not."""
    host, _, pid = process.rpartition(" ")
    try:
        return host == socket.gethostname() and psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@cache
def git_commit() -> str:
    """The commit of the checkout that this code is in, or the one that pip installed it from."""
    root = Path(__file__).parent.parent
    if (root / ".git").exists():
        command = ["git", "-C", str(root), "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
        try:
            return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
        except (OSError, subprocess.CalledProcessError):
            pass
    origin = json.loads(metadata.distribution(DISTRIBUTION).read_text("direct_url.json") or "{}")
    return str(origin.get("vcs_info", {}).get("commit_id", f"release {metadata.version(DISTRIBUTION)}"))
