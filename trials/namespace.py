"""A network of loopback alone, in which daemons can neither clash with others nor be reached."""

import os
import shutil
import subprocess


def is_available():
    return bool(shutil.which("ip") and shutil.which("unshare")) and not (
        subprocess.run(["unshare", "--net", "--uts", "true"], capture_output=True).returncode
    )


def enter():
    """Move this process, and all that it starts, into a new one."""
    os.unshare(os.CLONE_NEWNET)
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # With the first address alone, the resolver takes the machine for one without IPv4.
    subprocess.run(["ip", "address", "add", "127.0.0.2/8", "dev", "lo"], check=True)
