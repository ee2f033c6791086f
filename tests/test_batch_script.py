"""The SLURM script, with stand-ins for srun and scontrol."""

import json
import os
import subprocess

from processes import ROOT

# The model sends the scheduler's warning itself, in the job's first life.
SCRIPT = """
import os, signal
from scipy import stats
import dolfinx_cvs as cvs

def f(x):
    if x[0, 0] > 2 and not os.path.exists("requeued"):
        os.kill(os.getpid(), signal.SIGUSR1)
    return x[:, 0]

def model():
    return cvs.FunctionModel(f, [stats.norm()], batch_size=1)
"""


def test_the_job_requeues_itself_and_resumes(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    for name, body in (("srun", 'exec mpirun -n 2 "$@"'), ("scontrol", 'echo "$@" >> requeued')):
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    command = [
        "bash",
        ROOT / "docker" / "job.slurm",
        "script.py:model",
        "--n",
        "3000",
        "--seed",
        "1",
    ]
    for finished in (False, True):
        subprocess.run(
            command, cwd=tmp_path, env=environment, check=True, timeout=60, stdin=subprocess.DEVNULL
        )
        result = json.loads((tmp_path / "run-7.json").read_text())
        assert result["converged"] == (result["n"] == 3000) == finished
        assert (tmp_path / "requeued").read_text() == "requeue 7\n"
