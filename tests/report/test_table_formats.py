import re
import subprocess
from html.parser import HTMLParser

import pytest

import mtereg as mr

AWKWARD = [
    r"a_b 5% R&D #1 $x$ {y} ~z ^w \input <v> p|q",
    "[first]",
    "*star* a--b `c`",
    "<script>alert(1)</script>",
    "[link](page) &amp;",
]
PREAMBLE = r"\documentclass{article}\usepackage{%s}\begin{document}"
VECTOR_FONTS = r"booktabs,longtable,lmodern}\usepackage[T1]{fontenc}\usepackage[a2paper]{geometry"


def everywhere(toy, text):
    """A table with the text as its outcome, row, title, span, cell, footer value and note."""
    fit = toy({"first": (1, 1), text: (1, 1)}, outcome=text, method=text)
    return mr.table({text: fit}, spans={text: 1}, rows={text: [text]}, notes=text)


def words(folder):
    """Each word of the compiled paper, with its position."""
    command = ["pdftotext", "-bbox", str(folder / "paper.pdf"), "-"]
    return subprocess.run(command, capture_output=True, check=True).stdout.decode()


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


@pytest.mark.parametrize("text", AWKWARD)
def test_text_stays_text_in_html(toy, text):
    page = Page(everywhere(toy, text).to_html(caption=text))
    assert page.tags <= {"table", "caption", "thead", "tbody", "tfoot", "tr", "th", "td"}
    assert "".join(page.texts).count(text) == 9


@pytest.mark.parametrize("text", AWKWARD)
def test_text_stays_text_in_markdown(toy, text):
    parser = pytest.importorskip("markdown_it").MarkdownIt().enable("table")
    page = Page(parser.render(everywhere(toy, text).to_markdown(caption=text)))
    assert page.tags == {"p", "table", "thead", "tbody", "tr", "th", "td"}
    assert "".join(page.texts).count(text) == 9


def test_text_stays_text_in_the_pdf(toy, pdflatex):
    texts = [*AWKWARD, "Années Müller São"]
    tables = [everywhere(toy, t).to_latex(caption=t, form="longtable") for t in texts]
    _, printed = pdflatex(PREAMBLE % VECTOR_FONTS + r"\newpage".join(tables) + r"\end{document}")
    for text in texts:
        assert "".join(printed.split()).count("".join(text.split())) == 9, text


def test_floats_and_tabulars_need_only_booktabs(toy, pdflatex):
    greek = "".join(chr(code) for code in range(0x391, 0x3CA) if code < 0x3AA or code > 0x3B0)
    texts = [*AWKWARD, greek.replace("\u03a2", ""), 'é x₁ ≤ 2² ± "q"\n\nnext']
    tables = [everywhere(toy, text) for text in texts]
    source = "".join(t.to_latex() + t.to_latex(form="tabular") + "\n" for t in tables)
    source += mr.table(toy(), stars={0.1: "†", 0.01: "a"}).to_latex(
        caption="Main", label="tab:main_1", size="small"
    )
    document = PREAMBLE % "booktabs" + source + r"See table \ref{tab:main_1}.\end{document}"
    pdflatex(document)
    assert "See table 1." in pdflatex(document)[1]


def test_decimals_line_up_in_the_pdf(toy, pdflatex, tmp_path):
    fit = toy({"a": (-1234.5, 20), "b": (0.25, 11), "c": (-7, 3)})
    log, printed = pdflatex(
        mr.table({"A very wide title": fit}, digits=3).to_latex(form="standalone")
    )
    assert "Overfull" not in log
    assert "\N{MINUS SIGN}1,234.500" in printed
    boxes = words(tmp_path)
    ems = {"\N{MINUS SIGN}": 7 / 9, "(": 7 / 18, ",": 5 / 18}  # a digit is half an em
    points = [
        float(left) + 9.963 * sum(ems.get(char, 0.5) for char in whole)
        for left, whole in re.findall(r'xMin="([\d.]+)"[^>]*>([^<>.]*\d)\.\d{3}', boxes)
    ]
    assert len(points) == 6
    assert max(points) - min(points) < 0.05


def test_a_long_table_repeats_its_header_and_loses_no_row(toy, pdflatex):
    fit = toy({f"row{i}x": (i, 1) for i in range(60)})
    _, printed = pdflatex(mr.table({"Heading": fit}).to_latex(form="standalone", caption="Long"))
    assert printed.count("Heading") == printed.count("\f") > 1
    assert re.findall(r"row(\d+)x", printed) == [str(i) for i in range(60)]


def test_a_longtables_titles_stand_over_their_columns_after_one_run(toy, pdflatex, tmp_path):
    fit = toy({f"A long label for row {i}": (i, 1) for i in range(30)}, method="Estimator")
    pdflatex(mr.table({"T": fit, "U": fit}, notes="A note. " * 30).to_latex(form="standalone"))
    boxes = re.findall(r'xMin="([\d.]+)".*xMax="([\d.]+)".*>(T|U|Estimator)<', words(tmp_path))
    centres = [(word, (float(left) + float(right)) / 2) for left, right, word in boxes]
    titles = [dict(centres)[title] for title in "TU"]
    columns = [centre for word, centre in centres if word == "Estimator"]
    assert titles == pytest.approx(columns, abs=8)  # points; the columns are 60 apart


def test_raw_is_markup(toy):
    beta = mr.raw(r"$\beta_1$", html="&beta;<sub>1</sub>", text="beta1")
    table = mr.table({beta: toy()}, labels={"ATE": beta, "lwage": beta}, notes=["5%", beta])
    assert table.to_latex(caption=beta).count(r"$\beta_1$") == 5
    assert r"5\%" in table.to_latex()
    assert table.to_html().count("&beta;<sub>1</sub>") == 4
    assert table.to_markdown().count("&beta;<sub>1</sub>") == 4
    assert str(table).count("beta1") == 4
    assert "<i>x</i>" in mr.table(toy(), notes=mr.raw("<i>x</i>")).to_html()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"form": "long"}, "not one of"),
        ({"form": "tabular", "caption": "A"}, "does not apply"),
        ({"label": "a%b"}, "not a key"),
        ({"size": "huge"}, "not one of"),
        ({"caption": 1}, "must be text"),
        ({"path": 1}, "name of a file"),
    ],
)
def test_bad_latex_options_are_refused(toy, options, message):
    with pytest.raises(mr.OptionError, match=message):
        mr.table(toy()).to_latex(**options)
