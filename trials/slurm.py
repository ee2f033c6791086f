"""The batch script on a real SLURM: ``python -m trials.slurm [TRIAL ...]``.

It uses the SLURM that SLURM_CONF names. Otherwise, as root, it starts a private one that can reach
nothing but its own loopback. Debian's packages are slurmctld, slurmd, slurm-client, munge and
iproute2.
"""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from trials import namespace

ROOT = Path(__file__).parents[1]
PROBLEM = f"{ROOT / 'trials' / 'sleeper.py'}:model"
PATIENCE = 900  # seconds; SLURM's default holds a requeued job back for two minutes
QUICK_START = {"LAUNCHER": "srun --mpi=pmi2"}  # where the search for it is not on trial
TOOLS = ("slurmctld", "slurmd", "sbatch", "srun", "munged", "dolfinx-cvs")


def is_available():
    return all(map(shutil.which, TOOLS)) and namespace.is_available()


def say(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    if done.returncode:
        raise RuntimeError(f"{command}: {done.stdout}{done.stderr}")
    return done.stdout


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(what)
        time.sleep(0.5)


@contextmanager
def private_slurm():
    with tempfile.TemporaryDirectory() as folder, ExitStack() as daemons:
        home, node = Path(folder), socket.gethostname().partition(".")[0]
        home.chmod(0o755)
        (key := home / "key").touch(0o600)
        key.write_bytes(os.urandom(256))
        settings = {
            "ClusterName": "trial",
            "SlurmctldHost": f"{node}(127.0.0.1)",
            "AuthInfo": f"socket={home}/munge,cred_expire=5",  # the wait of a requeued job
            "FirstJobId": 10 * os.getpid(),  # MPICH names its shared memory after the job
            "MpiDefault": "none",
            "ProctrackType": "proctrack/linuxproc",
            "SelectType": "select/cons_tres",
            "SelectTypeParameters": "CR_CPU",
            "SchedulerParameters": "sched_interval=1,batch_sched_delay=0",
            "SlurmdParameters": "config_overrides",
            "NodeName": f"{node} NodeAddr=127.0.0.1 CPUs=32",
            "PartitionName": "trial Nodes=ALL Default=YES",
        }
        for name in ("StateSaveLocation", "SlurmdSpoolDir", "SlurmctldPidFile", "SlurmdPidFile"):
            settings[name] = home / name
        (conf := home / "slurm.conf").write_text("".join(f"{k}={v}\n" for k, v in settings.items()))
        os.environ["SLURM_CONF"] = str(conf)

        def start(*command):
            daemon = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            daemons.enter_context(daemon)
            daemons.callback(daemon.terminate)

        files = (f"--{kind}-file={home / kind}" for kind in ("key", "pid", "seed"))
        start("munged", "--foreground", "--force", f"--socket={home}/munge", *files)
        wait_for((home / "munge").exists, "munged did not start")
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_for(lambda: "idle" in say("sinfo"), "the node did not come up")
        try:
            yield
        finally:
            say("scancel", "--partition=trial")
            wait_for(lambda: not say("squeue", "--noheader"), "the jobs did not end")


class Job:
    """The unedited batch script on two ranks."""

    def __init__(self, folder, solves, *flags, **environment):
        self.folder, self.arguments = folder, [PROBLEM, "--n", str(solves), "--seed", "1"]
        command = "sbatch", "--parsable", "--ntasks=2", *flags, ROOT / "docker" / "job.slurm"
        environment = os.environ | {"STORE": "run"} | environment
        self.id = say(*command, *self.arguments, cwd=folder, env=environment).strip()

    def field(self, name):
        return re.search(rf"\b{name}=(\S+)", say("scontrol", "show", "job", self.id))[1]

    def steps(self):
        running = say("squeue", "--steps", "--noheader", "--format=%i").split()
        return [step for step in running if re.fullmatch(rf"{self.id}\.\d+", step)]

    def wait_for_file(self, pattern):
        wait_for(lambda: any(self.folder.glob(pattern)), f"no {pattern}")

    def outcome(self):
        """Wait for the end, and compare the result with that of one uninterrupted process."""
        ended = ("COMPLETED", "CANCELLED", "FAILED", "TIMEOUT")
        wait_for(lambda: self.field("JobState") in ended, "the job did not end")
        found = {"state": self.field("JobState"), "requeues": int(self.field("Restarts"))}
        if found["state"] != "COMPLETED":
            return found | {"log": (self.folder / f"slurm-{self.id}.out").read_text()}
        result = json.loads((self.folder / "run.json").read_text())
        whole = json.loads(say("dolfinx-cvs", "run", *self.arguments, "--json", "-"))
        ratios = (result[key]["value"] / whole[key]["value"] for key in ("mean", "variance"))
        return found | {
            "difference": max(abs(ratio - 1) for ratio in ratios),
            "sample files": len(list(self.folder.glob("run/samples/*"))),
            "warnings": result["warnings"],
        }


def time_limit(folder):
    """Meet a limit of one minute twice. The warning comes at SLURM's first look, within 30 s."""
    job = Job(folder, 1000, "--time=1", SOLVE_SECONDS="0.2", SLOW_LIVES="2")
    return job.outcome()


def hard_limit(folder):
    """Run into the limit itself, with no warning."""
    flags = "--time=1", "--signal=B:URG@1"
    return Job(folder, 1000, *flags, SOLVE_SECONDS="0.3", SLOW_LIVES="1", **QUICK_START).outcome()


def warned_while_building(folder, *flags, **environment):
    """Warn the batch script while the model is built."""
    job = Job(folder, 200, BUILD_SECONDS="4", **environment)
    job.wait_for_file("building-0")
    say("scancel", "--signal=USR1", *(flags or ["--batch"]), job.id)
    return job.outcome()


def ranks_warned_while_building(folder):
    """Warn the ranks alone."""
    return warned_while_building(folder, "--quiet", **QUICK_START)


def killed_after_warning(folder):
    """Kill the ranks in two lives, so that they leave their shared memory to the next."""
    job = Job(folder, 1000, SOLVE_SECONDS="30", SLOW_LIVES="2", BUILD_SECONDS="0.1", **QUICK_START)
    for life in range(2):
        job.wait_for_file(f"building-{life}")
        time.sleep(3)  # for the first messages
        say("scancel", "--signal=USR1", "--batch", job.id)
        say("scancel", "--signal=KILL", job.steps()[-1])
    return job.outcome()


def warned_at_once(folder):
    """Warn the batch script before it has found its launcher."""
    job = Job(folder, 200)
    wait_for(job.steps, "no step")
    say("scancel", "--signal=USR1", "--batch", job.id)
    return job.outcome()


def cancelled(folder):
    """Cancel a job that is sampling."""
    job = Job(folder, 10**4, SOLVE_SECONDS="0.1", **QUICK_START)
    job.wait_for_file("run/samples/*")
    say("scancel", job.id)
    return job.outcome()


def wrong_launcher(folder):
    """Start two tasks with no MPI between them."""
    command = "srun", "--ntasks=2", "--mpi=none", "dolfinx-cvs", "run", PROBLEM, "--n", "30"
    return {"log": subprocess.run(command, capture_output=True, text=True, timeout=120).stderr}


TRIALS = {
    trial.__name__: trial
    for trial in (
        time_limit,
        hard_limit,
        warned_while_building,
        ranks_warned_while_building,
        killed_after_warning,
        warned_at_once,
        cancelled,
        wrong_launcher,
    )
}


def attempt(name):
    with tempfile.TemporaryDirectory() as folder:
        return TRIALS[name](Path(folder))


if __name__ == "__main__":
    names = sys.argv[1:] or list(TRIALS)
    with ExitStack() as stack:
        if "SLURM_CONF" not in os.environ:
            namespace.enter()
            stack.enter_context(private_slurm())
        threads = stack.enter_context(ThreadPoolExecutor(len(names)))  # they mostly wait
        print(json.dumps(dict(zip(names, threads.map(attempt, names))), indent=1))
