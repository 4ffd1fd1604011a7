"""One declaration gives the keyword, the flag, their help and their check."""

import inspect

import pytest
import typer
from pydantic import PositiveFloat

from ctrecon import InputError
from ctrecon.cli.options import SectionedCommand, with_options
from ctrecon.options.declaring import Options, option, takes


class Couch(Options):
    title = "The couch"

    height_mm: PositiveFloat = option(900.0, "Above the floor.")
    padded: bool = option(True, "With a mattress.")


@takes(Couch)
def lie(who: str, options: Couch):
    """Lie down."""
    return who, options.height_mm, options.padded


def test_a_declared_option_is_a_checked_keyword_with_its_help():
    assert (lie("a"), lie(who="a", height_mm=7)) == (("a", 900, True), ("a", 7, True))
    assert inspect.signature(lie).parameters["height_mm"].default == 900
    assert "height_mm: Above the floor." in lie.__doc__
    with pytest.raises(InputError, match="height_mm = -1"):
        lie("a", height_mm=-1)


def test_a_declared_option_is_a_flag_under_its_groups_title(capsys):
    app, found = typer.Typer(rich_markup_mode=None, add_completion=False), []
    command = with_options(Couch)(lambda **options: found.append(lie("a", **options)))
    app.command("lie", cls=SectionedCommand)(command)
    for words in [], ["--height", "7.5", "--no-padded"], ["--help"]:
        app(words, standalone_mode=False)
    assert found == [("a", 900, True), ("a", 7.5, False)]
    assert "The couch:\n  --height MM" in capsys.readouterr().out


def test_help_starts_with_ten_options(run):
    main = run("reconstruct", "--help")[1].partition("Main options:\n")[2].partition("\n\n")[0]
    flags = [line.split()[0] for line in main.splitlines() if line.startswith("  --")]
    assert (len(flags), flags[:2]) == (10, ["--out", "--views"])
