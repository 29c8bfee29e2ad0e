"""The public surface as text: ``python -m tests.support.surface > tests/data/surface.txt``."""

import inspect
from typing import get_type_hints

import click

import gwas_brrr
from gwas_brrr.cli.main import main
from gwas_brrr.io.genotypes.base import Genotypes


def _signature(function):
    signature = inspect.signature(function)
    for position, parameter in enumerate(signature.parameters.values()):
        place = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else position
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        yield f"[{place}] {parameter.name}{default}"


def surface():
    yield from (f"name {name}" for name in gwas_brrr.__all__)
    readers = ("read_plink", "read_bgen", "read_vcf")
    for name in ("BRRR", "BRRRCV", *readers, "scan", "power", "scan_signals", "scan_summary"):
        yield from (f"{name} {line}" for line in _signature(getattr(gwas_brrr, name)))
    for estimator in (gwas_brrr.BRRR, gwas_brrr.BRRRCV):
        for method in ("fit", "predict", "predict_interval", "score", "to_arviz"):
            lines = _signature(getattr(estimator, method))
            yield from (f"{estimator.__name__}.{method} {line}" for line in lines)
    for name in ("MixtureRegressor", "fit", "load_model"):
        yield from (f"{name} {line}" for line in _signature(getattr(gwas_brrr, name)))
    for name, method in inspect.getmembers(gwas_brrr.Model):
        if not name.startswith("_"):
            lines = _signature(method) if callable(method) else ["property"]
            yield from (f"Model.{name} {line}" for line in lines)
    yield from (
        f"genotypes.{name}"
        for name in ("samples", "variants", "shape")
        if name in [*dir(Genotypes), *get_type_hints(Genotypes)]
    )
    for name in ("scan", "power"):
        parameters = inspect.signature(getattr(gwas_brrr, name)).parameters
        yield from (f"{name} option {keyword}" for keyword in list(parameters)[2:])
    context = click.Context(main)
    for name in main.list_commands(context):
        for param in main.get_command(context, name).params:
            yield f"gwas-brrr {name} {param.opts[0]}"
            choices = getattr(param.type, "choices", ())
            yield from (f"gwas-brrr {name} {param.opts[0]} {choice}" for choice in choices)


if __name__ == "__main__":
    print("\n".join(surface()))
