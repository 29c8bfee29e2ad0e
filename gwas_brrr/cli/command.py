"""Commands with grouped help, and lists that may be written as in PLINK."""

import textwrap
from collections import defaultdict
from typing import Any

import click

from gwas_brrr.checks import suggest

_HELP_ALL = "--help-all"
_FOR_EXPERTS = ("Model", "Sampler")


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
    """A command whose help explains the ``first`` flags in that order; ``--help-all``, all."""

    def __init__(self, *args: Any, first: str = "", **settings: Any) -> None:
        super().__init__(*args, **settings)
        self._first = first.split()
        if first:
            eager: dict[str, Any] = {"is_flag": True, "is_eager": True, "expose_value": False}
            text = "Explain every option and exit."
            self.params.append(Flag("Running", _HELP_ALL, text, callback=_show_all, **eager))

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        is_brief = self._first and not ctx.meta.get(_HELP_ALL)
        explained, named, records = defaultdict(list), defaultdict(list), {}
        for param in self.get_params(ctx):
            section, name = getattr(param, "section", "Running"), param.opts[0]
            if not (record := param.get_help_record(ctx)):
                continue
            if not is_brief:
                explained[section].append(record)
            elif name in self._first:
                records[name] = record
            elif section not in _FOR_EXPERTS and param.expose_value:
                named[section].append(name)
        if is_brief:
            explained["To begin with"] = [records[name] for name in self._first]
        for title, rows in explained.items():
            with formatter.section(title):
                formatter.write_dl(rows, col_max=26)
        if is_brief:
            with formatter.section("More options"):
                _write_names(formatter, named)
            formatter.write_paragraph()
            formatter.write_text(
                f"{_HELP_ALL} explains these, and the model's and sampler's settings."
            )

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["arguments"] = list(args)
        if any(isinstance(param, click.Argument) for param in self.params):
            return super().parse_args(ctx, args)
        return super().parse_args(ctx, self._spread_lists(ctx, args))

    def _spread_lists(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Rewrite ``--pheno-name a b`` as ``--pheno-name a --pheno-name b``."""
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


def _show_all(ctx: click.Context, _: click.Parameter, is_given: bool) -> None:
    if is_given:
        ctx.meta[_HELP_ALL] = True
        click.echo(ctx.get_help())
        ctx.exit()


def _write_names(formatter: click.HelpFormatter, sections: dict[str, list[str]]) -> None:
    """List each section's flags. Click's own wrapping would break a name at its hyphen."""
    width = max(map(len, sections)) + 4
    for title, names in sections.items():
        indents: dict[str, Any] = {
            "initial_indent": f"  {title}".ljust(width),
            "subsequent_indent": " " * width,
        }
        lines = textwrap.fill(" ".join(names), formatter.width, break_on_hyphens=False, **indents)
        formatter.write(f"{lines}\n")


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
