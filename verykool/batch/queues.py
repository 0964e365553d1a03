"""What differs between SLURM, PBS and SGE: a job's directives, and how to ask after jobs.

dask-jobqueue writes the rest of a job's script.
"""

import math
import os
import re
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes

from verykool.errors import InputError

WAITING, RUNNING, ENDED = "waiting", "running", "ended"  # any other state says why a job is stuck
Given = Callable[[str, Any], Any]  # an option of the cluster's file, or else a default

_ANSWER_SECONDS = 120


class Refused(Exception):
    """A command of the queue failed. The message is the queue's own."""


def call(command: Sequence[str]) -> subprocess.CompletedProcess[str]:
    # A user's own filters on squeue would hide our jobs.
    environment = {key: value for key, value in os.environ.items() if key[:7] != "SQUEUE_"}
    try:
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            env=environment,
            timeout=_ANSWER_SECONDS,
        )
    except OSError as error:
        raise Refused(f"{command[0]}: {error.strerror}. Is this one of its login nodes?") from None
    except subprocess.TimeoutExpired:
        raise Refused(f"{command[0]} gave no answer in {_ANSWER_SECONDS} s.") from None


def answer(command: Sequence[str]) -> str:
    done = call(command)
    if done.returncode:
        raise Refused((done.stderr + done.stdout).strip() or f"Exit status {done.returncode}.")
    return done.stdout


class Queue:
    """To add a kind of queue, write a subclass and enter it in `QUEUES`.

    Attributes:
        cluster: The name of its class in dask-jobqueue.
        submitter: The command that takes a script.
        receipt: Finds the job's id in what that command prints.
        reserved: The characters that cannot be part of a path in a directive.
    """

    cluster: str
    submitter: str
    receipt: str
    reserved: str

    def submit(self, script: Path) -> str:
        """Returns the job's id."""
        return self._id_in(answer([self.submitter, str(script)]))

    def _id_in(self, said: str) -> str:
        # A site's wrapper may print more, or only the number.
        found = re.search(self.receipt, said) or re.search(r"(?m)^(\d+)\b", said)
        if not found:
            raise Refused(f"{self.submitter} gave no job's id. It said: {said.strip()}")
        return found[1]

    def cancel(self, ids: Sequence[str]) -> None:
        call(["qdel", *ids])

    def states(self, ids: Sequence[str]) -> dict[str, str]:
        """The state of each of these jobs. Raises Refused if the queue does not say."""
        raise NotImplementedError

    def directives(self, given: Given, logs: Path) -> list[str]:
        """Those that dask-jobqueue lacks. It would not quote the path of the logs."""
        raise NotImplementedError

    def _quoted(self, path: str) -> str:
        if found := set(path) & set(self.reserved):
            raise InputError(
                f"The queue cannot take {min(found)!r} in the path of its logs, {path}. "
                "Give a `log_directory` without it."
            )
        return path if re.fullmatch(r"[\w/.%+-]*", path, re.ASCII) else f'"{path}"'


class Slurm(Queue):
    cluster, submitter, reserved = "SLURMCluster", "sbatch", '"\\\n'
    receipt = r"Submitted batch job (\d+)"
    # The reasons for waiting that no wait will cure.
    _HOPELESS = (
        r"Partition(Config|(Time|Node)Limit)|BadConstraints|DependencyNeverSatisfied|Invalid\w+"
        r"|\w+Max\w+PerJob\w*|launch.failed.requeued.held"
    )

    def __init__(self) -> None:
        self._elsewhere: list[str] = []

    def _id_in(self, said: str) -> str:
        if found := re.search(r"\d on cluster (\S+)", said):
            self._elsewhere = [f"--clusters={found[1]}"]
        return super()._id_in(said)

    def cancel(self, ids: Sequence[str]) -> None:
        call(["scancel", *self._elsewhere, *ids])

    def states(self, ids: Sequence[str]) -> dict[str, str]:
        # Not by --jobs, with which squeue fails once it has forgotten a job.
        flags = ["--noheader", "--all", f"--user={os.getuid()}", "--format=%i %t %r"]
        states = dict.fromkeys(ids, ENDED)
        for line in answer(["squeue", *flags, *self._elsewhere]).splitlines():
            job, state, reason = [*line.split(maxsplit=2), "", "", ""][:3]
            if job in states and state == "PD" and re.fullmatch(self._HOPELESS, reason):
                states[job] = reason
            elif job in states:
                states[job] = RUNNING if state in ("R", "CG") else WAITING
        return states

    def directives(self, given: Given, logs: Path) -> list[str]:
        stem = f"{logs}/{given('job_name', '')}".replace("%", "%%")
        return [f"-{end[0]} {self._quoted(f'{stem}-%j.{end}')}" for end in ("err", "out")]


class Pbs(Queue):
    cluster, submitter, reserved = "PBSCluster", "qsub", '"\\\n:'
    receipt = r"(?m)^(\d+\.\S+)\s*\Z"
    _STATES = {"R": RUNNING, "E": RUNNING, "F": ENDED, "C": ENDED, "H": "held"}  # C is Torque's

    def states(self, ids: Sequence[str]) -> dict[str, str]:
        # qstat fails if any job has ended, and names each such job. It cuts long ids short.
        done, states = call(["qstat", *ids]), {}
        rows = [line.split() for line in done.stdout.splitlines()]
        listed = {row[0].partition(".")[0]: row[-2] for row in rows if len(row) >= 6}
        gone = [
            line for line in done.stderr.splitlines() if re.search("Unknown Job|finished", line)
        ]
        for job in ids:
            if (number := job.partition(".")[0]) in listed:
                states[job] = self._STATES.get(listed[number], WAITING)
            elif done.returncode == 0 or any(re.search(rf"\s{number}\b", line) for line in gone):
                states[job] = ENDED
            else:
                raise Refused(done.stderr.strip())
        return states

    def directives(self, given: Given, logs: Path) -> list[str]:
        return [f"{flag} {self._quoted(f'{logs}/')}" for flag in ("-e", "-o")]


class Sge(Queue):
    cluster, submitter, reserved = "SGECluster", "qsub", '"\\\n:,$#'
    receipt = r"Your job (\d+)"

    def states(self, ids: Sequence[str]) -> dict[str, str]:
        states = dict.fromkeys(ids, ENDED)
        for row in map(str.split, answer(["qstat", "-u", "$user"]).splitlines()):
            if len(row) > 4 and row[0] in states:
                going = RUNNING if "r" in row[4] else WAITING
                states[row[0]] = f"error state {row[4]}" if "E" in row[4] else going
        return states

    def directives(self, given: Given, logs: Path) -> list[str]:
        lines = [f"-o {self._quoted(f'{logs}/')}"]
        own = " ".join(given("job_extra_directives", [])).split()
        if "-S" not in own:  # by default SGE ignores a script's first line
            shell = given("shebang", "").removeprefix("#!").strip()
            lines.append(f"-S {shell if re.fullmatch('/[^ ]+', shell) else '/bin/bash'}")
        # A site's own `resource_spec` may ask for the cores too.
        cores, by_hand = given("cores", 1), given("resource_spec", None)
        environment = given("parallel_environment", None if by_hand or cores == 1 else "smp")
        if environment and "-pe" not in own:
            lines.append(f"-pe {environment} {cores}")
        if not by_hand and not re.search(r"mem\w*=|rss=", " ".join(own)):
            # For each slot. Not h_vmem, which kills a job for address space that it never touches.
            each = parse_bytes(given("memory", "0")) / cores
            lines.append(f"-l mem_free={math.ceil(each / 2**20)}M")
        return lines


QUEUES: dict[str, type[Queue]] = {"slurm": Slurm, "pbs": Pbs, "sge": Sge}
