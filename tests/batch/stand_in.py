"""Stand-ins for the commands of SLURM, PBS and SGE, which answer as the manuals describe.

Each job is a file in the queue's folder, and runs as a process on this machine. The file `plan`
there has a word for each submission in turn, and its last word serves for all the later ones:

    run      start the script
    refuse   reject it
    die      end with a line in the log, before the worker starts
    wait     stay in the queue
    stuck    stay in the queue in a state that never clears
    hang     be reported as running, but do nothing
"""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

COMMANDS = {"slurm": "sbatch squeue scancel", "pbs": "qsub qstat qdel", "sge": "qsub qstat qdel"}
REFUSALS = {
    "slurm": "sbatch: error: Batch job submission failed: Invalid partition name specified",
    "pbs": "qsub: Unknown queue",
    "sge": 'Unable to run job: Job was rejected because job requests unknown queue "nope"',
}
_RECEIPTS = {
    "slurm": "Submitted batch job {}",
    "pbs": "{}.head.cluster.example",
    "sge": 'Your job {} ("verykool") has been submitted',
}
_STATES = {
    "slurm": {"wait": "PD Priority", "stuck": "PD PartitionTimeLimit", "run": "R None"},
    "pbs": {"wait": "Q", "stuck": "H", "run": "R"},
    "sge": {"wait": "qw", "stuck": "Eqw", "run": "r"},
}
_ROWS = {
    "slurm": "{} {}",
    "pbs": "{}.head.cluster* verykool         me                00:00:00 {} workq",
    "sge": "    {} 0.55500 verykool   me           {}     01/02/2030 10:00:00 all.q@node   1",
}
_HEADINGS = {
    "slurm": "",
    "pbs": "Job id            Name             User              Time Use S Queue\n" + "-" * 70,
    "sge": "job-ID  prior   name       user         state submit/start at     queue\n" + "-" * 70,
}
_PATH = r'(?:"[^"]+"|[^\s"]+)'
# The options that sbatch(1), PBS's qsub(1B) and SGE's submit(1) define, as far as we use them.
_DIRECTIVES = {
    "slurm": rf"#SBATCH (-[JpA] \S+|-[eo] {_PATH}|-n \d+|--cpus-per-task=\d+|--mem=\d+[KMGT]"
    r"|-t \d+:\d\d:\d\d)",
    "pbs": rf"#PBS (-[NqA] \S+|-[eo] {_PATH}|-l select=1:ncpus=\d+:mem=\d+[kMG]B"
    r"|-l walltime=\d+:\d\d:\d\d)",
    "sge": rf"#\$ (-[NqP] \S+|-[eoS] {_PATH}|-cwd|-j y|-pe \S+ \d+|-l h_rt=\d+:\d\d:\d\d"
    r"|-l (mem_free|h_vmem)=\d+[MG])",
}


def install(folder, kind, plan, monkeypatch):
    folder.mkdir()
    (folder / "plan").write_text(plan)
    for action, name in zip(("submit", "status", "cancel"), COMMANDS[kind].split(), strict=True):
        command = shlex.join([sys.executable, "-IS", __file__, str(folder), kind, action])
        (folder / name).write_text(f'#!/bin/sh\nexec {command} "$@"\n')
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    return folder


def jobs(folder):
    return {path.stem: json.loads(path.read_text()) for path in sorted(folder.glob("*.job"))}


def submit(folder, kind, arguments):
    script, plan = Path(arguments[0]).read_text(), (folder / "plan").read_text().split()
    tried = len(list(folder.glob("*.sh")))
    number, fate = 101 + tried, plan[min(tried, len(plan) - 1)]
    (folder / f"{number}.sh").write_text(script)
    if fate == "refuse":
        sys.exit(REFUSALS[kind])
    head = re.match(r"#!.*\n((?:#.*\n|\n)*)", script)[1]  # directives end at the first command
    for line in filter(None, head.splitlines()):
        if not re.fullmatch(_DIRECTIVES[kind], line):
            sys.exit(f"Invalid directive: {line}")
    (log,) = shlex.split(re.search(r"(?m)^\S+ -o (.*)", head)[1])
    log = {
        "slurm": re.sub("%([%j])", lambda found: {"%": "%", "j": str(number)}[found[1]], log),
        "pbs": f"{log}{number}.head.cluster.example.OU",
        "sge": f"{log}verykool.o{number}",
    }[kind]
    job = {"fate": fate}
    if fate == "die":
        Path(log).write_text("python: command not found\n")
    if fate == "run":
        with open(log, "w") as stream:
            command = ["bash", folder / f"{number}.sh"]
            streams = {"stdout": stream, "stderr": stream}
            job["pid"] = subprocess.Popen(command, start_new_session=True, **streams).pid
    (folder / f"{number}.job").write_text(json.dumps(job))
    print(_RECEIPTS[kind].format(number))


def _is_listed(job):
    if "pid" in job:
        state = subprocess.run(["ps", "-o", "stat=", "-p", str(job["pid"])], capture_output=True)
        return state.stdout.strip()[:1] not in (b"", b"Z")
    return job["fate"] != "die"


def status(folder, kind, arguments):
    if (folder / "down").exists():
        sys.exit("Cannot connect to the server (errno=111)")
    listed = {number: job for number, job in jobs(folder).items() if _is_listed(job)}
    print(_HEADINGS[kind])
    for number, job in listed.items():
        print(_ROWS[kind].format(number, _STATES[kind][job["fate"].replace("hang", "run")]))
    if kind == "pbs" and (gone := [a for a in arguments if a.partition(".")[0] not in listed]):
        sys.exit("\n".join(f"qstat: Unknown Job Id {job}" for job in gone))


def cancel(folder, kind, arguments):
    for number in (argument.partition(".")[0] for argument in arguments):
        if pid := jobs(folder)[number].get("pid"):
            with suppress(ProcessLookupError):
                os.killpg(pid, signal.SIGKILL)
        (folder / f"{number}.job").unlink()


if __name__ == "__main__":
    action = {"submit": submit, "status": status, "cancel": cancel}[sys.argv[3]]
    action(Path(sys.argv[1]), sys.argv[2], sys.argv[4:])
