from html.parser import HTMLParser

from helpers import cli, strict_json


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self._tables, self._is_in_cell = [], False
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href", "xlink:href")]
        if tag == "table":
            self._tables.append([])
        elif tag == "tr":
            self._tables[-1].append([])
        elif tag in ("th", "td"):
            self._tables[-1][-1].append("")
            self._is_in_cell = True

    def handle_endtag(self, tag):
        self._is_in_cell &= tag not in ("th", "td")

    def handle_data(self, data):
        self.text += data
        if self._is_in_cell:
            self._tables[-1][-1][-1] += data

    def table(self, *first_heads):
        heads, *rows = next(
            own for own in self._tables if (*own[0][: len(first_heads)],) == first_heads
        )
        return [dict(zip(heads, row, strict=True)) for row in rows]


def report_of(model, *flags, command="solve"):
    """The page, and the JSON of the same solve."""
    path = model.with_suffix(".html")
    fields = strict_json(cli(command, model, *flags, "--json", "--report", path).stdout)
    return Page(path.read_text("utf-8")), fields
