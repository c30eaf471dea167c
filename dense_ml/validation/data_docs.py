"""Great Expectations' Data Docs as single pages that load nothing from the internet."""

import re
from pathlib import Path
from typing import Any

from dense_ml.files.atomic import write_text

# The stock page fetches its styles, scripts and logo from several hosts, which would learn of every validation.
_OUTSIDE = re.compile(
    r"<script\b.*?</script>|<link\b[^>]*>|<img\b[^>]*>|<style\b.*?</style>|<nav\b.*?</nav>", re.DOTALL
)
_HEAD = """<head><meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; margin: 2em auto; max-width: 70em; padding: 0 1em; color: #222 }
table { border-collapse: collapse; margin: .5em 0 } td, th { border-bottom: 1px solid #ddd; padding: .3em .8em }
td, th { text-align: left; vertical-align: top } .badge { background: #eee; border-radius: 4px; padding: 0 .3em }
.fa-check-circle::before { content: "passed"; color: #176c31; font-style: normal }
.fa-times::before { content: "FAILED"; color: #b3261e; font-style: normal; font-weight: bold }
.modal, .ge-actions-card, .col-lg-2, footer, button, .fa-info-circle, .collapse, a[data-toggle] { display: none }
</style>"""


def write_data_docs(results: dict[str, Any], folder: Path) -> list[Path]:
    """One page, and the result as JSON, for each validated table. Returns the pages."""
    from great_expectations.render.renderer import ValidationResultsPageRenderer
    from great_expectations.render.view import DefaultJinjaPageView

    pages = []
    for name, result in results.items():
        result.meta.setdefault("run_id", {"run_name": "dense", "run_time": None})
        result.meta.setdefault("expectation_suite_name", name)
        html = DefaultJinjaPageView().render(ValidationResultsPageRenderer().render(result))
        pages.append(folder / f"{name}.html")
        write_text(pages[-1], _OUTSIDE.sub("", html).replace("<head>", _HEAD, 1))
        write_text(folder / f"{name}.json", result.describe())
    return pages
