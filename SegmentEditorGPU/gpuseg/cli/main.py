"""The entry point. Whatever goes wrong becomes one line and an exit status."""

import contextlib
import signal
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence

from ..errors import BackendError, InputError
from .commands import parse
from .messages import debugging, explain, libraries_silenced

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
EXPECTED = (InputError, BackendError, MemoryError, OSError)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    try:
        with _ending_politely(), libraries_silenced():
            parsed = parse(sys.argv[1:] if arguments is None else arguments)
            status: int = parsed.run(parsed) or 0
            return status
    except KeyboardInterrupt:
        print("gpuseg: Interrupted.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # as after `| head`
        return FAILED
    except Exception as error:
        if debugging():
            traceback.print_exc()
        print(f"gpuseg: {explain(error)}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, EXPECTED) else FAILED


@contextlib.contextmanager
def _ending_politely() -> Iterator[None]:
    """Treat `kill` and a closed terminal like Ctrl-C, so that part files are removed."""
    names = ("SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    numbers = [n for n in numbers if signal.getsignal(n) == signal.SIG_DFL]  # not under nohup
    for number in numbers:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
