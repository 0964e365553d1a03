"""Turn the signals that ask a program to stop into an exception, so that it stops tidily."""

import signal
from types import FrameType

_received: list[int] = []


class Interrupted(BaseException):
    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.status = 128 + number


def _handle(number: int, frame: FrameType | None) -> None:
    _received.append(number)
    raise Interrupted(number)


def catch() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # under nohup
            signal.signal(number, _handle)


def check() -> None:
    """Raise again, since an exception that lands in a finalizer or a C callback is swallowed."""
    if _received:
        raise Interrupted(_received[0])
