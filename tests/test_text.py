from ecgarc.text import csv_cell, format_bytes, inert, redact, some_of


def test_only_what_could_drive_a_terminal_is_escaped():
    assert inert("µV проба [b] a\\b") == "µV проба [b] a\\b"
    assert inert("\x1b[2J\n\u202e\udce9") == r"\x1b[2J\n\u202e\udce9"


def test_a_cell_is_never_a_formula():
    assert [csv_cell(text) for text in ("=1+1", " @x", "-aVR", "V1")] == ["'=1+1", "' @x", "'-aVR", "V1"]
    assert csv_cell("V1-V2;=1+1; lossy") == "V1-V2;'=1+1; lossy"


def test_credentials_leave_urls():
    assert redact("https://me:p@ss@host/a?sig=1: gone; why?") == "https://host/a: gone; why?"


def test_sizes_and_lists_stay_short():
    assert [format_bytes(size) for size in (999, 1000, 999_999, 12_345_678)] == [
        "999 bytes",
        "1 kB",
        "1 MB",
        "12.3 MB",
    ]
    assert some_of("abcd", 2) == "a, b and 2 more"
