"""Range queries, and their answers."""

import json
import math
import re
import time
import urllib.error
from collections.abc import Callable, Mapping
from datetime import timedelta
from typing import IO, Any, NamedTuple
from urllib.parse import urlencode

import numpy as np
from numpy.typing import NDArray

from oddflow_plugins.connection import FAILURES, Connection, reason

PATH = "/api/v1/query"

_LONGEST_GET = 4000
_MOST_BYTES = 48 * 2**20
_WHOLE_ANSWER = {"partial_response": "false", "deny_partial_response": "1"}
"""For Thanos, and for a cluster of VictoriaMetrics. Other servers pass over them."""
_LONGEST_LAG = 3600.0
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)

# Servers share no codes for these, and 422 stands for any of them.
_ABOUT_TIME = re.compile(r"timed out|timeout|deadline")
_ABOUT_SIZE = re.compile(
    r"too (many|large|long)|exceed|maximum resolution|not enough memory|cannot select more|-search\.max"
    r"|err-mimir-max|resourceexhausted|limit.* (violated|reached)|query hit the max"
)
_ABOUT_STORES = re.compile(
    r"unavailable|connection re|no such host|rpc error|partial resp|remote.read|receive series|fetch series"
    r"|no store|consistency.check"
)


class QueryError(Exception):
    """The same request would fail again."""


class TooLarge(QueryError):
    """A shorter range may succeed."""


class Refused(QueryError):
    """The fault is in the address or the token, and not in the query."""


class Unavailable(QueryError):
    """The server may answer later."""


class Slow(Unavailable):
    """It took too long: the server is busy, or a shorter range may succeed."""


class Partial(QueryError):
    """Some of the server's stores gave nothing."""


class Series(NamedTuple):
    labels: dict[str, str]
    times: NDArray[np.int64]
    """In milliseconds, like all times here."""
    values: NDArray[np.float64]


class Server:
    def __init__(self, connect: Callable[[str], Connection], headers: Mapping[str, str], whole: bool) -> None:
        """`connect` takes the API's path. With `whole`, an answer that lacks some of the data is refused."""
        self._ranges, self._instants = connect(f"{PATH}_range"), connect(PATH)
        self._headers, self._whole = headers, whole

    def query_range(self, query: str, start: int, end: int, step: int) -> tuple[list[Series], list[str]]:
        """The series, and the server's warnings."""
        span = {"start": start, "end": end, "step": step}
        form = {"query": query} | {name: f"{value / 1000:.3f}" for name, value in span.items()}
        found, warnings, partial = parse(
            self._get(self._ranges, form | (_WHOLE_ANSWER if self._whole else {}))
        )
        if partial and self._whole:
            cause = f" ({warnings[0]})" if warnings else ""
            raise Partial(f"the server has only part of the data{cause}. To score that, set `partial`")
        return found, warnings

    def lag(self) -> timedelta | None:
        """How far behind our clock the server's present is, or None if it is away.

        VictoriaMetrics hides its last 30 seconds, and any server's clock may be slow. `time()` shows both.
        """
        asked = time.time()
        try:
            result = json.loads(self._get(self._instants, {"query": "time()"}))["data"]["result"]
            seconds = asked - float((result[0]["value"] if isinstance(result[0], dict) else result)[1])
        except Unavailable:
            return None
        except (QueryError, *_MALFORMED):
            return timedelta(0)
        # A second is the resolution of some servers' answers.
        return timedelta(seconds=math.ceil(seconds) + 1 if 1 < seconds < _LONGEST_LAG else 0)

    def _get(self, connection: Connection, fields: Mapping[str, str]) -> bytes:
        form = urlencode(fields)
        body, address = (form.encode(), "") if len(form) > _LONGEST_GET else (None, form)
        try:
            with connection.open(self._headers, body, address) as response:
                content: bytes = response.read(_MOST_BYTES + 1)
                if response.length and len(content) <= _MOST_BYTES:
                    raise Unavailable("its answer broke off")
                return content
        except urllib.error.HTTPError as error:
            with error:
                raise _refusal(error) from None
        except FAILURES as error:
            raise (Slow if isinstance(error, TimeoutError) else Unavailable)(reason(error)) from None


def parse(content: bytes) -> tuple[list[Series], list[str], bool]:
    """The series, the warnings, and whether the answer says that some data is lacking."""
    if len(content) > _MOST_BYTES:
        raise TooLarge(f"the answer is over {_MOST_BYTES // 2**20} MiB. Select fewer series")
    try:
        answer = json.loads(content)
        if answer["status"] != "success":
            raise QueryError(_one_line(answer["error"]))
        warnings = list(map(_one_line, answer.get("warnings") or ()))
        causes = [_unquoted(warning) for warning in warnings if not warning.startswith("PromQL")]
        partial = answer.get("isPartial") is True or any(
            _ABOUT_STORES.search(cause) or _ABOUT_TIME.search(cause) for cause in causes
        )
        return list(map(_series, answer["data"]["result"] or ())), warnings, partial
    except _MALFORMED:
        raise Refused("the answer is not that of Prometheus's API. Check the address") from None


def read_stored(file: IO[bytes]) -> list[Series]:
    return parse(file.read(_MOST_BYTES + 1))[0]


def _series(entry: dict[str, Any]) -> Series:
    if "histograms" in entry:
        raise QueryError("the query gives histograms. Make numbers of them, as with histogram_quantile")
    times, values = zip(*entry["values"], strict=True) if entry["values"] else ((), ())
    labels = {str(name): str(value) for name, value in entry["metric"].items()}
    milliseconds = np.array([round(moment * 1000) for moment in times], np.int64)
    return Series(labels, milliseconds, np.array(list(map(float, values))))


def _refusal(error: urllib.error.HTTPError) -> QueryError:
    if error.code in (401, 403):
        return Refused(f"the server refuses access ({reason(error)}). Check `token` and `user`")
    try:
        said = str(json.loads(error.read(2**16))["error"])
    except (*FAILURES, *_MALFORMED):
        said = ""
    words, message = _unquoted(said), _one_line(said) or reason(error)
    if error.code in (408, 504) or (error.code != 400 and _ABOUT_TIME.search(words)):
        return Slow(message)
    if error.code in (429, 502, 503):
        return Unavailable(message)
    if error.code == 413 or _ABOUT_SIZE.search(words):
        return TooLarge(message)
    if error.code >= 500 or (error.code != 400 and _ABOUT_STORES.search(words)):
        return Unavailable(message)
    return QueryError(message) if said else Refused(f"{message}. Give the address of the server's own page")


def _unquoted(text: str) -> str:
    """A message may quote the query and labels, whose words say nothing of the fault."""
    return re.sub(r'"(?:[^"\\]|\\.)*"', "", text).lower()


def _one_line(text: object) -> str:
    return "".join(filter(str.isprintable, " ".join(str(text).split())))[:300]
