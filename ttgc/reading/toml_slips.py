"""What people who are used to MATLAB or Python write in a TOML file. Mend it if it has one meaning, else explain."""

import re

_TEXT_OR_COMMENT = re.compile(
    r'''("""(?:[^\\]|\\.)*?"""|\'\'\'.*?\'\'\'|"(?:[^"\\\n]|\\.)*+"|(?<!\])'[^'\n]*+'|#[^\n]*+|^[ \t]*+%[^\n]*+)''',
    re.S | re.M,
)
_BARE_KEY = re.compile(r"""(^|[{,])([ \t]*+)([^\s"'#=.,{}\[\]]++)(?=[ \t]*+=)""", re.M)
_NUMBER = r"[-+]?+(?:[0-9]++(?:\.[0-9]++)?+(?:[eE][-+]?[0-9]++)?+|inf)"
# A comma with no space after it may be a decimal one, so such a matrix is left for the parser to refuse.
_MATRIX = re.compile(rf"(=[ \t]*+)\[(\s*+{_NUMBER}(?:(?:[ \t]*+;\s*+|,?[ \t]++){_NUMBER})*+[;\s]*+)\]")
_MENDS = (
    (re.compile("[−–‐‑‒]"), "-"),
    (re.compile("[\u2000-\u200a\u202f\u3000]"), " "),
    (re.compile("[\u200b\ufeff]"), ""),
    (re.compile(r"(?<=[-+=,;\[ \t])\.(?=[0-9])"), "0."),
    (re.compile(r"(?<=[-+=,;\[ \t])([0-9]++)\.(?=[eE][-+]?[0-9]|[\s,;\]}]|$)"), r"\1.0"),
    (re.compile(r"\b(?:True|False|TRUE|FALSE|Inf|INF)\b(?![ \t]*[=.])"), lambda match: match[0].lower()),
)
_CAUSES = (
    ("[“”‘’„«»]", 'Use straight quotes (").'),
    ("%", "A comment starts with #, not %. Write a percentage as a fraction."),
    (r"//|/\*", "A comment starts with #."),
    ("[，；＝（）［］０-９]", "It has full-width characters; type them as ASCII."),
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point."),
    (r"\[[^\]]*;|\[[^\]]*[\d.]\s+[-+]?[\d.]", "Write a list as [1, 0.1], and a matrix as [[1, 0], [0, 0.1]]."),
    (r"=\s*[-+]?0\d", "Write the number without leading zeros."),
    (r"=\s*[-+]?[\d.]+(?:e[-+]?\d+)?(?:\s+[^\W\d]|\s*°)", "Write the number without its unit."),
    (r"^[^=]*:", "Write = between a key and its value."),
    (r"=.*[\w)]", "Expressions and names need quotes."),
)


def mended(text: str) -> str:
    """Text in quotes stays as it is, and so does the number of each line."""
    parts = _TEXT_OR_COMMENT.split(text)
    parts[1::2] = [re.sub(r"^([ \t]*)%", r"\1#", part) for part in parts[1::2]]
    parts[::2] = map(_mended_code, parts[::2])
    return "".join(parts)


def _mended_code(code: str) -> str:
    for pattern, replacement in _MENDS:
        code = pattern.sub(replacement, code)
    code = re.sub(r";(?=[ \t]*+$)", "", _MATRIX.sub(_as_lists, code), flags=re.M)
    return _BARE_KEY.sub(lambda key: key[0] if key[3].isascii() else f'{key[1]}{key[2]}"{key[3]}"', code)


def _as_lists(matrix: re.Match[str]) -> str:
    rows = [", ".join(row.replace(",", " ").split()) for row in matrix[2].split(";") if row.strip()]
    nested = len(rows) > 1 and any("," in row for row in rows)
    return (
        f"{matrix[1]}[{', '.join(f'[{row}]' if nested else row for row in rows)}" + "\n" * matrix[2].count("\n") + "]"
    )


def advice(line: str) -> str:
    """The way out of a syntax error in this line, if its cause is a common one."""
    code = _TEXT_OR_COMMENT.sub('""', line[:1000])
    return next((cause for pattern, cause in _CAUSES if re.search(pattern, code)), "")
