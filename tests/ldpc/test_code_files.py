import gzip
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ldpc
from ldpc.runtime.text import read_text

H = np.array([[1, 1, 0, 1, 0], [0, 1, 1, 0, 1], [1, 1, 1, 0, 1]])
HEAD = "5 3\n3 4\n2 3 2 1 2\n3 3 4\n"
COLUMNS = "1 3\n1 2 3\n2 3\n1\n2 3\n"
ROWS = "1 2 4\n2 3 5\n1 2 3 5\n"
ALIST = HEAD + COLUMNS + ROWS
PADDED = HEAD + "1 3 0\n1 2 3\n2 3 0\n1 0 0\n2 3 0\n1 2 4 0\n2 3 5 0\n1 2 3 5\n"
TRANSPOSED = "3 5\n4 3\n3 3 4\n2 3 2 1 2\n" + ROWS + COLUMNS
QC = "4 2 3\n\n0 1 0 -1\n2 -1 1 0\n\n0 1 1 1\n"


def saved(save, array, **options):
    save(file := io.BytesIO(), array, **options)
    return file.getvalue()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("codes") / "my code.dat"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return ldpc.read_code(path, **options)

    return read


FORMS = {
    "plain": ALIST,
    "padded": PADDED,
    "transposed": TRANSPOSED,
    "comments": "# made by Søren\n\n" + ALIST.replace("\n", "  % note\n"),
    "code page": ("# Søren\n" + ALIST).encode("cp1252"),
    "tabs and CRLF": ALIST.replace(" ", "\t").replace("\n", " \r\n"),
    "CR, no last line end": ALIST.strip().replace("\n", "\r"),
    "wrapped": HEAD + (COLUMNS + ROWS).replace("\n", " "),
    **{code: ALIST.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "table": saved(np.savetxt, H),
    "csv": saved(np.savetxt, H, fmt="%d", delimiter=","),
    "quoted": saved(np.savetxt, H, fmt='"%d"', delimiter=";"),
    "npy": saved(np.save, H),
    "transposed npy": saved(np.save, H.T),
    "titled alist": "MacKay 5 3\n" + ALIST,
    "titled table": b"sep=;\nRate 2/5, n = 5;;;;\n;;;;\n" + saved(np.savetxt, H, delimiter=";"),
    "column names": b"a,b,c,d,e\n" + saved(np.savetxt, H, fmt="%d", delimiter=","),
    "column numbers": b"0,1,2,3,4\n" + saved(np.savetxt, H, fmt="%d", delimiter=","),
    "pandas": b",0,1,2,3,4\n" + saved(np.savetxt, np.c_[:3, H], fmt="%d", delimiter=","),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_code(form, read):
    assert read(FORMS[form]) == ldpc.matrix_code(H)


def test_qc_with_and_without_puncturing(read):
    base = [[0, 1, 0, -1], [2, -1, 1, 0]]
    assert read(QC) == ldpc.qc_code(base, 3, punctured=[0, 1, 2])
    assert (read(QC).k, read(QC).n) == (6, 9)
    assert read(QC.removesuffix("0 1 1 1\n")) == ldpc.qc_code(base, 3)


def test_writes_the_padded_form(tmp_path):
    ldpc.write_alist(ldpc.matrix_code(H), tmp_path / "h")
    assert (tmp_path / "h").read_text() == PADDED


@pytest.mark.parametrize(
    "matrix", [ldpc.wifi_code(648, "3/4").parity_check, [[1, 0, 1], [0, 0, 0]]]
)
def test_reads_what_it_writes(matrix, tmp_path):
    ldpc.write_alist(ldpc.matrix_code(matrix), tmp_path / "h")
    assert ldpc.read_code(tmp_path / "h") == ldpc.matrix_code(matrix)


def test_more_checks_than_bits_is_not_guessed(tmp_path):
    code = ldpc.matrix_code(np.vstack([H, H]))
    ldpc.write_alist(code, tmp_path / "h")
    with pytest.raises(ValueError, match="6 rows and 5 columns leave open"):
        ldpc.read_code(tmp_path / "h")
    assert ldpc.read_code(tmp_path / "h", transposed=False) == code


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", ": the file holds no numbers"),
        ("1000000000 5\n", ", line 1: .*1,000,000,000 columns"),
        ("9000 9000 9000\n", ", line 1: .*81,000,000"),
        ("5 3\n2 4\n2 2\n", ", line 3: the file ends before"),
        (HEAD + COLUMNS, ", line 9: the file is cut short"),
        (ALIST + "7\n", ", line 13: the file goes on"),
        (ALIST.replace("3 3 4", "3 3 5"), ", line 4: .*add up to 10.*11"),
        (ALIST.replace("3 3 4", "3 -3 4"), ", line 4: row 2 has degree -3"),
        (ALIST.replace("1 3\n", "1\n"), ", line 5: column 1 has degree 2 but lists 1"),
        (ALIST.replace("1 3\n", "0 1\n"), ", line 5: .*count from 1"),
        (ALIST.replace("1 3\n", "1 4\n"), ", line 5: column 1 lists row 4, outside"),
        (ALIST.replace("\n2 3 5", "\n2 3 -5"), ", line 11: row 2 lists column -5, outside"),
        (ALIST.replace("1 3\n", "1 1\n"), ", line 5: column 1 lists row 1 twice"),
        (ALIST.replace("1 3\n", "1 2\n"), ", line 5: column 1 lists row 2, which does not"),
        (ALIST.replace("1 3\n", "1 2.5\n"), ", line 5: '2.5' is not a whole number"),
        ("1 1 O 1\n0 1 1 1\n", ", line 1: 'O'.*comments"),
        ("H = [1 1 0 1\n0 1 1 1\n", ", line 1: 'H'"),
        ("#REF!,#REF!,#REF!\n0,1,1\n", ", line 1: '#REF!'"),
        ("0.5 0.5 nan\n0 1 1\n", ", line 1: '0.5'"),
        ("1 1 0\nSecond half\n0 1 1\n", ", line 2: 'Second'"),
        ("5 3 2 4\n", ", line 1: this is neither"),
        (QC.replace("2 -1", "3 -1"), ", line 4: 3 is not a shift for Z=3"),
        (QC.replace("2 -1", "2"), ", line 4: 3 numbers"),
        (QC[:16], ", line 3: the file is cut short"),
        (QC.replace("0 1 1 1", "0 1 2 1"), ", line 6: 2 is not a flag"),
        (QC + "1 1 1 1\n", ", line 7: the file goes on"),
        ("1,1,0\n#REF!,1,1\n", ", line 2: '#REF!' is not a whole number"),
        ("4 2 0\n", ", line 1: .*positive"),
        ("1 1 0\n0 2 1\n", ", line 2: 2 is not an entry"),
        (saved(np.save, H)[:-9], ": not a whole NumPy array"),
        (saved(np.save, np.array([[{}]]), allow_pickle=True), ": not a whole NumPy array"),
        (gzip.compress(ALIST.encode(), mtime=0), ": holds binary data"),
    ],
    ids=lambda value: value if isinstance(value, str) and value[:1] in ",:" else "",
)
def test_faults_name_the_file_the_line_and_the_cause(content, message, read):
    with pytest.raises(ValueError, match="my code.dat" + message):
        read(content)


def test_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        ldpc.read_code(tmp_path / "none.alist")


JUNK = st.sampled_from([b"", b"0", b"7", b"-", b"\n", b" ", b"1e99", b"9" * 30]) | st.binary(
    max_size=3
)


@settings(max_examples=400)
@given(st.sampled_from([ALIST, PADDED, QC, FORMS["csv"], FORMS["npy"]]), st.data())
def test_damage_gives_a_code_or_a_named_error(read, original, data):
    content = original.encode() if isinstance(original, str) else original
    start = data.draw(st.integers(0, len(content)))
    end = start + data.draw(st.sampled_from([0, 1, 2, 1000]))
    try:
        code = read(content[:start] + data.draw(JUNK) + content[end:])
    except ValueError as error:
        assert "my code.dat" in str(error)  # noqa: PT017
    else:
        # An alist states its matrix twice, so one damaged place cannot change it unnoticed.
        assert original not in (ALIST, PADDED) or code == ldpc.matrix_code(H)


def test_read_text(tmp_path):
    path = tmp_path / "text"
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
        path.write_bytes("# β = 1\r\nx\r".encode(encoding))
        assert read_text(path) == "# β = 1\nx\n"
    with pytest.raises(ValueError, match="limit of 5 bytes"):
        read_text(path, max_bytes=5)
    path.write_bytes("a\nSøren".encode("cp1252"))
    with pytest.raises(ValueError, match=r"line 2: byte 0xf8.*UTF-8"):
        read_text(path)
