"""The reproduction as tables and plots."""

import csv
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from .study import Row

# A heading, and the function that gives its cell in a row.
Column = tuple[str, Callable[[Row], str]]


def _count(key: str, digits: int = 0) -> Callable[[Row], str]:
    return lambda row: f"{row[key]:,.{digits}f}"


def _difference(ours: str, theirs: str, verdict: str) -> Callable[[Row], str]:
    return lambda row: f"{row[ours] / row[theirs] - 1:+.1%}{'' if row[verdict] else ' (miss)'}"


_K: Column = ("k", _count("k"))
_EVENTS: list[Column] = [
    ("published", _count("published_events")),
    ("paper's rules", _count("psebai_events")),
    ("difference", _difference("psebai_events", "published_events", "matches")),
    ("default rules", _count("default_events")),
    ("times fewer", lambda row: f"{row['published_events'] / row['default_events']:.1f}"),
    ("lower bound", _count("lower_bound_events")),
    ("wrong", _count("not_correct")),
]
_NAIVE: list[Column] = [
    ("published", _count("published_naive_events")),
    ("naive rule", _count("naive_events")),
    ("difference", _difference("naive_events", "published_naive_events", "naive_matches")),
]
_SEGMENTS = {
    "published": "published_segments",
    "paper's rules": "psebai_segments",
    "DεBAI": "debai_segments",
    "DεBAI_β": "debai_beta_segments",
    "default rules": "default_segments",
    "lower bound": "lower_bound_segments",
}
_CURVES = {
    "published": "published_events",
    "paper's rules": "psebai_events",
    "default rules": "default_events",
    "lower bound": "lower_bound_events",
}


class _Panel(NamedTuple):
    """One plot: the key of its horizontal axis, and the key of each curve by its label."""

    title: str
    rows: list[Row]
    x: str
    curves: dict[str, str]


def _groups(rows: list[Row]) -> tuple[list[Row], list[Row], list[Row]]:
    """Divide the rows into the main experiment, misspecified lengths and other values of γ."""
    main = [row for row in rows if "naive_events" in row]
    return (
        main,
        [r for r in rows if r["length_factor"] != 1],
        [r for r in rows if r["gamma"] != main[0]["gamma"]],
    )


def tables(rows: list[Row]) -> Iterator[tuple[str, list[str], list[list[str]]]]:
    """Yield each table's title, headings and cells."""
    main, misspecified, gammas = _groups(rows)
    segments = [(name, _count(key, 1)) for name, key in _SEGMENTS.items()]
    layouts: list[tuple[str, list[Row], list[Column]]] = [
        (
            "Events against epsilon: PSεBAI⁺",
            main,
            [_K, ("epsilon", _count("epsilon", 4)), *_EVENTS],
        ),
        ("Events against epsilon: NεBAI", main, [_K, *_NAIVE]),
        (
            "Segments against 1/(Δ+ε)²",
            main,
            [_K, ("1/(Δ+ε)²", _count("inverse_gap_squared", 1)), *segments],
        ),
        (
            "Events with misspecified lengths",
            misspecified,
            [("factor", _count("length_factor", 1)), _K, *_EVENTS],
        ),
        ("Events with other detection intervals γ", gammas, [("γ", _count("gamma")), _K, *_EVENTS]),
    ]
    for title, chosen, columns in layouts:
        yield (
            title,
            [name for name, _ in columns],
            [[cell(row) for _, cell in columns] for row in chosen],
        )


def write_files(rows: list[Row], folder: Path) -> None:
    """Write results.csv, tables.md and plots.html."""
    with (folder / "results.csv").open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    sections = []
    for title, headings, cells in tables(rows):
        lines = [f"| {' | '.join(line)} |" for line in (headings, ["--:"] * len(headings), *cells)]
        sections.append("\n".join([f"### {title}", "", *lines, ""]))
    (folder / "tables.md").write_text("\n".join(sections), "utf-8")
    _write_plots(rows, folder / "plots.html")


def _write_plots(rows: list[Row], path: Path) -> None:
    from plotly import colors, subplots

    main, misspecified, gammas = _groups(rows)
    naive = {"NεBAI, published": "published_naive_events", "NεBAI": "naive_events"}
    panels = [
        _Panel("Events against epsilon", main, "epsilon", _CURVES | naive),
        _Panel("Segments against 1/(Δ+ε)²", main, "inverse_gap_squared", _SEGMENTS),
    ]
    for label, key, group in (
        ("Lengths times", "length_factor", misspecified),
        ("γ =", "gamma", gammas),
    ):
        for value in sorted({row[key] for row in group}):
            chosen = [row for row in group if row[key] == value]
            panels.append(
                _Panel(f"{label} {value}: events against epsilon", chosen, "epsilon", _CURVES)
            )
    height = (len(panels) + 1) // 2
    figure = subplots.make_subplots(
        height, 2, subplot_titles=[panel.title for panel in panels], vertical_spacing=0.07
    )
    colours: dict[str, str] = {}
    for place, panel in enumerate(panels):
        for name, key in panel.curves.items():
            first = name not in colours
            dots = key.startswith("published_")
            colour = colours.setdefault(name, colors.qualitative.D3[len(colours)])
            figure.add_scatter(
                x=[row[panel.x] for row in panel.rows],
                y=[row[key] for row in panel.rows],
                name=name,
                mode="markers" if dots else "lines",
                line_color=colour,
                marker={"color": colour, "size": 8},
                legendgroup=name,
                showlegend=first,
                row=place // 2 + 1,
                col=place % 2 + 1,
            )
    figure.update_xaxes(type="log").update_yaxes(type="log")
    title = "Hou, Tan and Zhong (2024), reproduced by pslb"
    figure.update_layout(title=title, template="plotly_white", height=400 * height)
    figure.write_html(path, config={"displaylogo": False})
