"""The exports of monitoring tools, known by how they begin. Each is read as the samples of a long table."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

from oddflow_plugins.sources.table.context import Context
from oddflow_plugins.sources.table.exports import databases, pollers, sar
from oddflow_plugins.sources.table.exports.samples import TITLES, Samples


class Export(NamedTuple):
    name: str
    start: str
    """A regular expression for the first lines."""
    read: Callable[[Context], Samples]


_XML = r"(<\?xml[^>]*>\s*)?"
_EXPORTS = (
    Export("the output of rrdtool fetch", r"[\w -]+\n\n *\d{9,10}: ", pollers.rrdtool_fetch),
    Export("the output of rrdtool xport", _XML + "<xport>", pollers.xport_xml),
    Export(
        "the output of rrdtool xport", r'(?s)\{(?=.*"meta"\s*:)(?=.*"legend"\s*:\s*\[)', pollers.xport_json
    ),
    Export("Cacti's CSV", pollers.CACTI_START, pollers.cacti_csv),
    Export("an MRTG log", r"\d{9,10}( +-?\d+){2} *\n\d{9,10}( +\d+){4} *\n", pollers.mrtg_log),
    Export("PRTG's historic data", pollers.PRTG_START, pollers.prtg_csv),
    Export("PRTG's historic data", _XML + "<histdata", pollers.prtg_xml),
    Export("the output of sar", sar.TITLE.pattern, sar.report),
    Export("the output of sadf -d", r"(.*RESTART.*\n)*# hostname;interval;timestamp;", sar.database),
    Export(
        "the output of sadf -p",
        r"(.*RESTART.*\n)*[^\t\n]+\t\d+\t[\d :-]{10,19}( \w+)?\t\S+\t\D\S*\t[\d.,]+\n",
        sar.plain,
    ),
    Export(
        "InfluxDB's annotated CSV",
        rf"#group,false,false|#datatype,string,long|{TITLES}(?:{databases.FLUX_HEADER})",
        databases.annotated_csv,
    ),
    Export("InfluxDB's line protocol", databases.LINE_PROTOCOL_START, databases.line_protocol),
    Export(
        "Prometheus's JSON",
        r'(?s)[{\[].{0,300}?("resultType"|"errorType"|"metric"\s*:\s*\{)',
        databases.prometheus_answer,
    ),
    Export(
        "Zabbix's JSON", r'(?s)(?=.{0,4000}?"itemid"\s*:)[{\[].{0,4000}?"clock"\s*:', databases.zabbix_history
    ),
)


def export_of(head: str) -> Export | None:
    head = head.lstrip("\n")[:16_000]
    return next((export for export in _EXPORTS if re.match(export.start, head)), None)
