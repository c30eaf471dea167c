"""MLflow answers searches a page at a time."""

from collections.abc import Iterator
from typing import Any


def every_page(search: Any, *args: Any, **options: Any) -> Iterator[Any]:
    token = None
    while True:
        page = search(*args, page_token=token, **options)
        yield from page
        if not (token := page.token):
            return
