"""A strict stand-in for qsub, qstat and qdel, which runs jobs on this machine. PBS_STATE names its folder."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import psutil

DIRECTIVES = {
    "-N": r"[A-Za-z][\w-]{0,14}",
    "-l": r"walltime=\d+:\d\d:\d\d|select=1:ncpus=\d+:mem=\d+[KMGT]B(:ngpus=1)?",
    "-q": r"\w+",
    "-A": r"\w+",
}


def install(folder):
    """The environment in which the commands are found."""
    for command in ("qsub", "qstat", "qdel"):
        (folder / command).write_text(f'#!/bin/sh\nexec {sys.executable} {__file__} {command} "$@"\n')
        (folder / command).chmod(0o755)
    return {"PATH": f"{folder}:{os.environ['PATH']}", "PBS_STATE": str(folder)}


def running(folder):
    """The process of each job that has not ended, by the job's name."""
    pids = {path.stem: int(path.read_text()) for path in Path(folder).glob("*.pid")}
    alive = {own.pid for own in psutil.process_iter(["status"]) if own.info["status"] != psutil.STATUS_ZOMBIE}
    return {job: pid for job, pid in pids.items() if pid in alive}


def qsub(folder, script):
    text = Path(script).read_text()
    for flag, value in re.findall(r"(?m)^#PBS (\S+) (.*)$", text):
        if not re.fullmatch(DIRECTIVES.get(flag, "(?!)"), value):
            sys.exit(f"qsub: illegal {flag} value")
    job = f"{len(list(folder.glob('*.pid'))) + 100}.server"
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    process = subprocess.Popen(["bash", "-c", text], start_new_session=True, **quiet)
    (folder / f"{job}.pid").write_text(str(process.pid))
    print(job)


def qstat(folder, flag, job):
    assert flag == "-f"
    if job not in running(folder):
        sys.exit(35 if (folder / f"{job}.pid").exists() else 153)
    print(f"Job Id: {job}\n    job_state = R")


def qdel(folder, *jobs):
    known = running(folder)
    for job in known.keys() & set(jobs):
        os.killpg(known[job], signal.SIGKILL)
    sys.exit(0 if known.keys() >= set(jobs) else 35)


if __name__ == "__main__":
    {"qsub": qsub, "qstat": qstat, "qdel": qdel}[sys.argv[1]](Path(os.environ["PBS_STATE"]), *sys.argv[2:])
