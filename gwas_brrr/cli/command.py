"""Commands with grouped help, and lists that may be written as in PLINK."""

from collections import defaultdict
from typing import Any

import click

from gwas_brrr.checks import suggest


class Flag(click.Option):
    """An option that belongs to a section of the help."""

    def __init__(self, section: str, name: str, help: str, **settings: Any) -> None:
        # A default that the library applies is shown, but not passed: commands can then tell
        # whether the user gave the flag.
        self.shown_default = settings.pop("shown", None)
        super().__init__([name], help=help, **settings)
        self.section = section

    def get_help_record(self, ctx: click.Context) -> tuple[str, str] | None:
        record = super().get_help_record(ctx)
        if record and self.shown_default is not None:
            return record[0], f"{record[1]}  [default: {self.shown_default}]"
        return record


class Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections = defaultdict(list)
        for param in self.get_params(ctx):
            if record := param.get_help_record(ctx):
                sections[getattr(param, "section", "Running")].append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=26)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["arguments"] = list(args)
        if any(isinstance(param, click.Argument) for param in self.params):
            return super().parse_args(ctx, args)
        return super().parse_args(ctx, self._spread_lists(ctx, args))

    def _spread_lists(self, ctx: click.Context, args: list[str]) -> list[str]:
        """``--pheno-name a b`` becomes ``--pheno-name a --pheno-name b``."""
        flags = {param.opts[0]: param for param in self.params if isinstance(param, click.Option)}
        spread: list[str] = []
        seen, last, wants_value = set(), None, False
        for word in args:
            if wants_value:
                wants_value = False
            elif word.startswith("-"):
                last = flags.get(word.partition("=")[0])
                if last is None:
                    return args  # Click has its own message, or help, for this.
                if last in seen and not last.multiple:
                    raise click.UsageError(f"{last.opts[0]} is given twice. Give it once.", ctx)
                seen.add(last)
                wants_value = not last.is_flag and "=" not in word
            elif last and last.multiple:
                spread.append(last.opts[0])
            else:
                hint = suggest(f"--{word}", flags) or " Put it after its option, or quote it."
                raise click.UsageError(f"The argument {word!r} belongs to no option.{hint}", ctx)
            spread.append(word)
        return spread


class NumberOrWord(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    """A whole number, or a real one that may be written as 1/30; or one of some words."""

    name = "value"

    def __init__(self, whole: bool, *words: str) -> None:
        self._whole, self._words = whole, words

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not isinstance(value, str) or value in self._words:
            return value
        try:
            top, _, bottom = value.partition("/")
            return int(value) if self._whole else float(top) / float(bottom or 1)
        except (ValueError, ZeroDivisionError):
            kind = "a whole number" if self._whole else "a number"
            self.fail(f"{value!r} is not {' or '.join([kind, *self._words])}.", param, ctx)


def given_flags(params: dict[str, Any]) -> dict[str, Any]:
    """Leave out what the user did not give and has no default here."""
    return {name: value for name, value in params.items() if value is not None and value != ()}
