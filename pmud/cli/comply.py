"""`pmud comply`."""

import json
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pmud.base.errors import InputError
from pmud.base.features import provided
from pmud.cli import common

if TYPE_CHECKING:
    from pmud.compliance.bench import Adc
    from pmud.compliance.outcome import Outcome
    from pmud.estimation import Output

_ADC_SAMPLES_PER_CYCLE = 256
_FORMAT_BITS = {"openpmu": 16, "daqopen": 12}


def comply(
    performance_class: common.Class = None,
    nominal_hz: common.NominalHz = None,
    rate: common.Rate = None,
    bank: common.BankName = None,
    plain: common.Plain = False,
    adc_rate: Annotated[
        float | None,
        typer.Option(help="The simulated ADC's samples per second. Default: 256 per cycle.", callback=common.positive),
    ] = None,
    adc_bits: Annotated[
        int | None, typer.Option(min=4, max=32, help="The simulated ADC's bits. Default: no rounding.")
    ] = None,
    noise_db: Annotated[
        float | None,
        typer.Option(help="Add white noise, this many dB below the rated value.", callback=common.positive),
    ] = None,
    config: Annotated[Path | None, typer.Option(help="Test the class, rate and ADC of this configuration.")] = None,
    stream: Annotated[int, typer.Option(min=1, help="Which stream of --config to test, counted from 1.")] = 1,
    paper: Annotated[bool, typer.Option("--paper", help="Run the SAC paper's tests instead.")] = False,
    field: Annotated[bool, typer.Option("--field", help="Test with noise, steps and grid events instead.")] = False,
    quality: Annotated[bool, typer.Option("--quality", help="Run the test points of power quality instead.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the random noise.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")] = False,
    html: Annotated[Path | None, typer.Option(help="Write a report with plots to this file.")] = None,
) -> None:
    """Run the tests of IEEE C37.118.1 in simulation.

    The exit status is 1 if a test of the chosen class fails.
    """
    if quality:
        if any((performance_class, rate, bank, plain, adc_bits, noise_db, config, html, field, paper)):
            raise InputError("--quality takes only --nominal-hz, --adc-rate and --json")
        return _quality(nominal_hz, adc_rate, as_json)
    if paper:
        if any((performance_class, nominal_hz, rate, bank, adc_rate, adc_bits, noise_db, config, html, field)):
            raise InputError("--paper has the paper's own conditions, and takes only --seed, --plain and --json")
        return _paper(seed, plain, as_json)
    if html:
        common.require("matplotlib", "plot", "--html")
    from pmud.base.samples import check_rate
    from pmud.compliance.bench import Adc

    if config:
        from pmud.config.plan import load_plan

        plan = load_plan(config)
        if stream > len(plan.streams):
            raise InputError(f"--stream: {config} has {len(plan.streams)}")
        chosen = list(plan.streams.values())[stream - 1]
        if not chosen.local:
            raise InputError(f"--stream: stream {stream} of {config} has no local PMU to test")
        member = chosen.local[0]
        source = chosen.local[0].pmu.source
        if not (performance_class or bank):
            performance_class = common.PerformanceClass(member.output.bank.performance_class)
            bank = chosen.settings.bank
        nominal_hz = nominal_hz or member.pmu.nominal_hz
        rate = rate or member.output.rate
        plain = plain or chosen.settings.plain
        adc_rate = adc_rate or (source.board.rate_hz if source.board else source.sample_rate)
        adc_bits = adc_bits or _FORMAT_BITS.get(source.format or "")
    output = common.choose_output(performance_class, bank, nominal_hz, rate, plain)
    adc = Adc(adc_rate or float(_ADC_SAMPLES_PER_CYCLE * output.bank.nominal_hz), adc_bits, noise_db)
    if reason := check_rate(adc.rate_hz, output.bank.nominal_hz):
        raise InputError(f"--adc-rate: {reason}")
    if not 10 <= output.rate <= 240:
        raise InputError("--rate: the tests are defined from 10 reports a second, and offered up to 240")
    outcome = _run(output, adc, field, seed, html)
    if as_json:
        print(json.dumps(outcome.as_json(), indent=1))
    else:
        from pmud.compliance.tables import print_outcome

        print_outcome(outcome)
    raise typer.Exit(0 if outcome.passed else 1)


def _run(output: "Output", adc: "Adc", field: bool, seed: int, html: Path | None) -> "Outcome":
    from pmud.base.files import replacing
    from pmud.compliance.field import USUAL_NOISE_DB, FieldSuite
    from pmud.compliance.outcome import claims_both_classes, run_tests
    from pmud.compliance.standard import Suite

    adc, kind = (replace(adc, snr_db=adc.snr_db or USUAL_NOISE_DB), FieldSuite) if field else (adc, Suite)
    with ExitStack() as stack:
        draft = html and stack.enter_context(replacing(html))
        with common.progress_bar() as bar:
            track = partial(bar.track, description="testing")
            outcome = run_tests(output, adc, seed, track, kind)
            if claims_both_classes(output) and not field:
                outcome = replace(outcome, as_class_m=run_tests(output, adc, seed, track, kind, "M"))
        if draft:
            from pmud.compliance.html_report import render

            draft.write_text(render(outcome), encoding="utf-8")
    return outcome


def _paper(seed: int, plain: bool, as_json: bool) -> None:
    from pmud.compliance import paper, tables

    with common.progress_bar() as bar:
        task = bar.add_task("testing", total=len(paper.TESTS))
        results = paper.run_paper_tests(seed, lambda: bar.advance(task), plain)
    if as_json:
        print(json.dumps(tables.paper_json(results), indent=1))
    else:
        tables.print_paper(results)


def _quality(nominal_hz: int | None, adc_rate: float | None, as_json: bool) -> None:
    from pmud.base.samples import check_rate

    grids = {hertz: adc_rate or _ADC_SAMPLES_PER_CYCLE * hertz for hertz in ([nominal_hz] if nominal_hz else [50, 60])}
    for reason in filter(None, (check_rate(rate_hz, hertz) for hertz, rate_hz in grids.items())):
        raise InputError(f"--adc-rate: {reason}")
    run_test_points = provided("compliance", "TEST_POINTS")["quality"]
    raise typer.Exit(0 if run_test_points(grids, as_json) else 1)
