"""What a run has to tell its user, in a form that scripts can act on."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from verykool.errors import InputError


@dataclass(frozen=True)
class Diagnostic:
    """One finding about the data, the model or the fit.

    Attributes:
        code: A fixed name, such as ``poor_fit``. docs/how-to/troubleshooting.md lists them.
        message: What was found and what to do about it. Its wording may change.
        doubt: Whether it casts doubt on the answer. A result is reliable if none does.
    """

    code: str
    message: str
    doubt: bool = False


class Remark(Diagnostic):
    """A finding that is usual in good data, or asks nothing of the user. It is no warning."""


class _Message(str):
    """Equal to a diagnostic's message, as the API's `warn` promises, but it keeps the code."""

    code: str


def message_of(finding: Diagnostic, prefix: str = "") -> str:
    """The text to give a `warn`, from which `with_code` can recover the code."""
    message = _Message(prefix + finding.message)
    message.code = finding.code
    return message


def with_code(message: str) -> str:
    """A warning as a terminal shows it. The troubleshooting page is sorted by the codes."""
    return f"{message} [{message.code}]" if isinstance(message, _Message) else message


def apart(findings: Iterable[Diagnostic]) -> tuple[list[Diagnostic], list[Diagnostic]]:
    """The warnings among these, and the remarks."""
    every = list(findings)
    remarks: list[Diagnostic] = [each for each in every if isinstance(each, Remark)]
    return [each for each in every if not isinstance(each, Remark)], remarks


def tell(
    findings: Iterable[Diagnostic], say: Callable[[str], None], warn: Callable[[str], None]
) -> None:
    for finding in findings:
        (say if isinstance(finding, Remark) else warn)(message_of(finding))


@contextmanager
def in_band(name: str, diagnostics: list[Diagnostic]) -> Iterator[None]:
    """Names the band, if it has a name, in any InputError and in the diagnostics that are added."""
    before, place = len(diagnostics), f"bands.{name}: " if name else ""
    try:
        yield
    except InputError as error:
        error.args = (f"{place}{error}",)
        raise
    diagnostics[before:] = [replace(d, message=place + d.message) for d in diagnostics[before:]]


def messages(diagnostics: Iterable[Diagnostic]) -> list[str]:
    return [diagnostic.message for diagnostic in diagnostics]


def reliable(diagnostics: Iterable[Diagnostic]) -> bool:
    return not any(diagnostic.doubt for diagnostic in diagnostics)
