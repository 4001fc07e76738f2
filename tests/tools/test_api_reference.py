import inspect

from tools import api_reference


def test_a_docstring_becomes_markdown():
    text = (
        "Sum.\n\nArgs:\n    a, b: Two\n        terms: any.\n    c: More.\n\nThen prose.\n\n"
        "Returns:\n    The sum.\n\nExample:\n    >>> 1 + 1\n    2"
    )
    assert api_reference.markdown(text) == (
        "Sum.\n\n**Arguments**\n\n- `a`, `b`: Two terms: any.\n- `c`: More.\n\nThen prose.\n\n"
        "**Returns:** The sum.\n\n```pycon\n>>> 1 + 1\n2\n```"
    )


def test_every_public_name_has_a_docstring_and_an_entry():
    page = api_reference.render()
    for module in api_reference.public_modules():
        for name, value in api_reference.members(module).items():
            assert f"### `{module.__name__}.{name}`" in page
            assert not callable(value) or inspect.getdoc(value), name
    assert "solve_qp(Q, q, A=None, l=None, u=None, *, lb=None" in page and " at 0x" not in page


def test_the_check_notices_a_stale_page(tmp_path):
    output = ["--output", str(page := tmp_path / "api.md")]
    assert api_reference.main(output) == api_reference.main(["--check", *output]) == 0
    page.write_text(page.read_text(encoding="utf-8").replace("tol", "eps"), encoding="utf-8")
    assert api_reference.main(["--check", *output]) == 1
