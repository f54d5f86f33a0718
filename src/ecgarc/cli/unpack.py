"""`ecgarc unpack`."""

from typing import Annotated

from typer import Argument, Option

import ecgarc
from ecgarc.cli.options import Force, From, Jobs, Json, Leads, Prd, Ratio, Rms, To, split_leads
from ecgarc.cli.output import print_json, progress_bar, say
from ecgarc.text import format_bytes, plural, some_of


def command(
    archive: Annotated[str, Argument(metavar="ARCHIVE", help="An archive or a folder of them; path or URL.")],
    records: Annotated[
        list[str] | None, Argument(metavar="[RECORD...]", help="Names, folders or patterns. Default: all.")
    ] = None,
    output: Annotated[
        str | None,
        Option("--output", "-o", metavar="DIR", help="Default: the archive's name without .ecgarc."),
    ] = None,
    start: From = None,
    stop: To = None,
    leads: Leads = None,
    prd: Prd = None,
    rms: Rms = None,
    ratio: Ratio = None,
    jobs: Jobs = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Restore files byte for byte, or cut out a window.

    A window or a quality gives a new WFDB record. If it is lossy, its header says so.

    \b
    Example:
      ecgarc unpack mitdb.ecgarc -o mitdb
      ecgarc unpack mitdb.ecgarc '10*' -o some
      ecgarc unpack mitdb.ecgarc 119 --from 5:00 --to 5:10 --leads MLII -o cut
    """
    with progress_bar("Unpacking") as progress:
        report = ecgarc.unpack(
            archive,
            output,
            records or None,
            start=start,
            stop=stop,
            leads=split_leads(leads),
            prd=prd,
            rms=rms,
            ratio=ratio,
            jobs=jobs,
            force=force,
            progress=progress,
        )
    if json:
        print_json(report)
        return
    counts = (
        f"{plural(report.records, 'record')}, {plural(report.files, 'file')}, {format_bytes(report.bytes)}"
    )
    say(f"{report.output}: {counts}, {'exact' if report.exact else 'NOT EXACT'}")
    if not report.exact:
        say(f"Lossy or salvaged copies, not originals: {some_of(report.inexact)}")
