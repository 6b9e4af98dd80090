"""The ratios as a bar chart."""

LABELS = {
    "actix-redis": "actix-web, Redis",
    "memory": "Memory, to tower-sessions",
    "sqlite": "SQLite, to tower-sessions",
    "redis": "Redis, to the better peer",
    "postgres": "PostgreSQL, to tower-sessions",
    "php-sqlite": "PHP on SQLite, to files",
    "php-redis": "PHP on Redis, to phpredis",
}
COLOURS = {"read": "#4338ca", "write": "#b45309"}
LEFT, WIDTH, TOP, ROW = 230, 400, 48, 46


def draw(ratios: dict[str, dict[str, float]]) -> str:
    unit = WIDTH / max(1.0, *(row[case] for row in ratios.values() for case in COLOURS))
    bottom = TOP + ROW * len(ratios)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 730 {bottom + 24}" font-family="sans-serif"',
        'font-size="13" fill="#22242a"><rect width="100%" height="100%" fill="#fff"/>',
        '<text x="12" y="24" font-weight="bold">Requests a second, Handstamp divided by its peer</text>',
        f'<path d="M{LEFT + unit:.0f} {TOP - 6}V{bottom}" stroke="#999" stroke-dasharray="3"/>',
        f'<text x="{LEFT + unit:.0f}" y="{bottom + 14}" text-anchor="middle">as fast as the peer</text>',
    ]
    for index, (name, row) in enumerate(ratios.items()):
        top = TOP + index * ROW
        parts.append(f'<text x="12" y="{top + 21}">{LABELS[name]}</text>')
        for y, (case, colour) in zip((top, top + 18), COLOURS.items(), strict=True):
            length = row[case] * unit
            parts.append(f'<rect x="{LEFT}" y="{y}" width="{length:.0f}" height="16" fill="{colour}"/>')
            parts.append(f'<text x="{LEFT + max(length, unit) + 6:.0f}" y="{y + 13}">{row[case]:.2f} {case}</text>')
    return "\n".join([*parts, "</svg>\n"])
