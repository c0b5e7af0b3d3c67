"""A progress bar, which shows only on a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from tqdm import tqdm


@contextlib.contextmanager
def progress_bar(title: str, *, hidden: bool = False) -> Iterator[Callable[[float], None]]:
    """Give a function to call with the share of the work that is done."""
    layout = "{desc} {percentage:3.0f}% |{bar}| {elapsed}"
    disable = hidden or not sys.stderr.isatty()
    with tqdm(desc=title, total=1, bar_format=layout, leave=False, disable=disable) as bar:

        def show(share: float) -> None:
            bar.n = min(max(share, 0), 1)
            bar.refresh()

        yield show
