import pytest

from dbctrl.errors import DbctrlWarning, InputError
from dbctrl.text import read_text

TEXT = "time (µs),signal\n0.5,1\n"


def saved(tmp_path, data):
    path = tmp_path / "file.txt"
    path.write_bytes(data)
    return path


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_every_unicode_form_gives_the_same_text(tmp_path, encoding, mark, line_end):
    data = (mark + TEXT.replace("\n", line_end)).encode(encoding)
    assert read_text(saved(tmp_path, data)) == TEXT


def test_a_code_page_is_read_with_a_warning_unless_it_is_named(tmp_path):
    with pytest.warns(DbctrlWarning, match="line 1.*Windows-1252.*'µ'"):
        assert read_text(saved(tmp_path, TEXT.encode("cp1252"))) == TEXT
    assert read_text(saved(tmp_path, "время".encode("cp1251")), "cp1251") == "время"


def test_a_byte_order_mark_overrules_the_named_encoding(tmp_path):
    assert read_text(saved(tmp_path, TEXT.encode("utf-16")), "cp1252") == TEXT


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (b"PK\x03\x04\xff\x00", {}, "not a text file"),
        (b"a\nb\x00", {}, "line 2"),
        (b"\xff", {"encoding": "utf-8"}, "not valid utf-8"),
        (b"a", {"encoding": "klingon"}, "klingon"),
        (b"abc", {"max_bytes": 2}, "limit of 2"),
    ],
)
def test_what_cannot_be_decoded_is_refused(tmp_path, data, options, message):
    with pytest.raises(InputError, match=message):
        read_text(saved(tmp_path, data), **options)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv"):
        read_text(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
