"""Great Expectations' Data Docs as single pages that load nothing from the internet."""

import html
import re
from pathlib import Path
from typing import Any

from dense_ml.files.atomic import write_text

# The stock page fetches its styles, scripts and logo from several hosts, which would learn of every validation.
_OUTSIDE = re.compile(
    r"<script\b.*?</script>|<link\b[^>]*>|<img\b[^>]*>|<style\b.*?</style>|<nav\b.*?</nav>|<footer\b.*?</footer>",
    re.DOTALL,
)
_HEAD = """<head><meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
a { color: inherit; text-decoration: none; pointer-events: none }
body { font: 15px/1.45 system-ui, sans-serif; margin: 2em auto; max-width: 70em; padding: 0 1em; color: #222 }
table { border-collapse: collapse; margin: .5em 0 } td, th { border-bottom: 1px solid #ddd; padding: .3em .8em }
td, th { text-align: left; vertical-align: top } .badge { background: #eee; border-radius: 4px; padding: 0 .3em }
pre { white-space: pre-wrap } .fa-check-circle::before { content: "✓"; color: #176c31; font-style: normal }
.fa-times::before { content: "✗"; color: #b3261e; font-style: normal; font-weight: bold }
.modal, .ge-actions-card, .col-lg-2, button, .fa-info-circle, .collapse, a[data-toggle] { display: none }
</style>"""


def write_data_docs(results: dict[str, Any], folder: Path, subject: str, verdict: str = "") -> list[Path]:
    """One page, and the result as JSON, for each validated table of the file `subject`. Returns the pages.

    The stock page counts failures without naming their channels, so each begins with the `verdict`.
    """
    from great_expectations.render.renderer import ValidationResultsPageRenderer
    from great_expectations.render.view import DefaultJinjaPageView

    pages = []
    for table, result in results.items():
        name = re.sub(r"[^\w.-]+", "_", subject)[:150].lstrip(".") + f"-{table}"
        result.meta.setdefault("run_id", {"run_name": "dense", "run_time": None})
        result.meta.setdefault("expectation_suite_name", table)
        page = DefaultJinjaPageView().render(ValidationResultsPageRenderer().render(result))
        pages.append(folder / f"{name}.html")
        page = _OUTSIDE.sub("", page).replace("<head>", _HEAD, 1)
        title = html.escape(f"{subject}: {table}")
        page = re.sub("<title>.*?</title>", "", page, count=1, flags=re.DOTALL)
        page = page.replace("</head>", f"<title>{title}</title></head>", 1)
        write_text(pages[-1], page.replace("<body>", f"<body><h1>{title}</h1><pre>{html.escape(verdict)}</pre>", 1))
        write_text(folder / f"{name}.json", result.describe())
    return pages
