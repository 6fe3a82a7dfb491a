"""A written page, as text."""

import html
import json
import re
from pathlib import Path

from persincent_spark import write_report


def text_of(source):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", source)).split())


class Page:
    def __init__(self, run, folder, **options):
        self.report = write_report(run, folder / "report.html", overwrite=True, **options)
        self.source = Path(self.report.path).read_text(encoding="utf-8")
        self.body, data = re.search(
            r"<main>(.*?)</main>.*?>(.*?)</script>", self.source, re.S
        ).groups()
        self.data = json.loads(data)
        self.text = text_of(self.body)
        self.top = text_of(self.body.partition("</header>")[0])

    def table(self, name):
        rows = re.search(rf'id="{name}-table".*?<tbody>(.*?)</tbody>', self.body, re.S)[1]
        cells = (re.findall(r"<t[hd][^>]*>(.*?)</t", row) for row in rows.split("</tr>")[:-1])
        return {html.unescape(first): rest for first, *rest in cells}
