"""Runs the command line inside the test process."""

from click.testing import CliRunner

from gwas_brrr.cli.main import main


def run(*arguments, status=0):
    """Run a command, check its exit status, and return what it printed on both streams."""
    result = CliRunner().invoke(main, [str(word) for word in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output
