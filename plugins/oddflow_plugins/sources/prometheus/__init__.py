"""The `prometheus` source."""

import json
import math
import re
import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

import oddflow
from oddflow_plugins.connection import Connection, Tls
from oddflow_plugins.sources.prometheus import api
from oddflow_plugins.sources.prometheus.api import (
    Partial,
    QueryError,
    Refused,
    Series,
    Slow,
    TooLarge,
    Unavailable,
)
from oddflow_plugins.sources.prometheus.columns import Columns, column_name, metric_of

_MILLISECOND = timedelta(milliseconds=1)
_DEFAULT_STEP, _LONGEST_DEFAULT_DELAY = timedelta(minutes=1), timedelta(seconds=15)
_FIRST_PAGE, _LONGEST_PAGE = 128, 10_000
"""In rows. The server refuses more than 11,000."""
_PAGE_CELLS = 1_000_000
_NAP_SECONDS, _SHORTEST_PAUSE, _LONGEST_PAUSE = 0.1, 0.25, 15.0
_PATIENCE_AT_FIRST, _PATIENCE_LATER = 1.0, 120.0
_PATIENCE_WITH_PARTS = {False: 2.0, True: 900.0}
"""Seconds to wait for a whole answer, in a run and in a watch. A store may never come back."""
_PAGE_OR_API = re.compile(r"/(graph|query|api/v1(/query(_range)?)?)/?(?=\?|$)")


class _Pager:
    """How many rows to ask for next, and how long the server has been failing."""

    def __init__(self) -> None:
        self.rows, self._most_rows = _FIRST_PAGE, _LONGEST_PAGE
        self._failing_since: float | None = None

    def halve(self, rows: int, *, lasting: bool) -> None:
        self.rows = rows // 2
        self._most_rows = self.rows if lasting else self._most_rows

    def succeeded(self, width: int) -> None:
        # A limit that was met may have been only a busy moment, so it is slowly tried again.
        self._most_rows = min(self._most_rows + 1 + self._most_rows // 10, _LONGEST_PAGE)
        self.rows = min(4 * self.rows, self._most_rows, 1 + _PAGE_CELLS // max(width, 1))
        self._failing_since = None

    def waited(self) -> float:
        if self._failing_since is None:
            self._failing_since = time.monotonic()
        return time.monotonic() - self._failing_since

    def next_pause(self) -> float:
        return min(_SHORTEST_PAUSE + self.waited(), _LONGEST_PAUSE)


class _Lent:
    """A metric such as `ifAlias{ifAlias="transit",ifIndex="3"}` lends the label of its own name to each
    series that has all its other labels."""

    def __init__(self, lenders: list[Series]) -> None:
        self._labels: dict[tuple[str, ...], dict[tuple[str | None, ...], dict[str, str]]] = {}
        for labels in (dict(each.labels) for each in lenders):
            if (own := labels.pop("__name__", "")) in labels:
                lent, shared = {own: labels.pop(own)}, tuple(sorted(labels))
                self._labels.setdefault(shared, {}).setdefault(tuple(map(labels.get, shared)), {}).update(
                    lent
                )

    def to(self, labels: dict[str, str]) -> dict[str, str]:
        for shared, by_values in self._labels.items():
            labels = by_values.get(tuple(map(labels.get, shared)), {}) | labels
        return labels


class Prometheus(Tls, oddflow.Source):
    """Reads a PromQL query from a Prometheus server, whose address is the input. `--bin` is the step.

    `oddflow run` reads the past, from `since` on. `oddflow watch` reads it too, and so starts warm, and then
    asks for each new row when it is due. Every series is a column, from its first value on. A sample that is
    stale, NaN or infinite is a missing cell. Prometheus repeats a series' last sample for five minutes unless
    it was marked stale, which imported history never is: `last_over_time(NAME[1m])` shows such gaps at once.

    Without `labels`, a column is named as PromQL writes the series. `nodes.key` names the label whose values
    are the nodes. A series leaves after a day with no value. Native histograms must be made into numbers by
    the query. Redirects are not followed, since they would take the token elsewhere. For a private
    certificate authority set SSL_CERT_FILE; the usual proxy variables apply, except to loopback.

    One request asks for at most 10,000 rows and about a million samples. Under `watch`, once the query has
    worked, a row for which it fails is missing. `failed_requests` and `failed_rows` count the failures.
    """

    transient = ("_stopping", "_describe", "_about")
    _stopping = False

    query: str | dict[str, str] = oddflow.param("", "The PromQL expression, or several, each under a name.")
    since: timedelta | str = oddflow.param(timedelta(days=7), "How far back to begin, or a time in ISO 8601.")
    until: timedelta | str | None = oddflow.param(None, "Where to end, in the same form. The default is now.")
    labels: tuple[str, ...] = oddflow.param(
        (), 'The labels whose values name a column; "a|b" is the first that it has. The default is all.'
    )
    merge: bool = oddflow.param(False, "Of two series with one name, take the higher value and do not fail.")
    info: str = oddflow.param("", "A query for metrics such as ifAlias, whose labels describe the others.")
    partial: bool = oddflow.param(False, "Score answers that lack the data of some of the server's stores.")
    delay: timedelta | None = oddflow.param(
        None, "How long samples take to reach the server. The default is the step, but at most 15s."
    )
    token: str | None = oddflow.param(None, "A bearer token, or with `user` its password.", secret=True)
    user: str | None = oddflow.param(None, "The user's name, for basic authentication.")
    headers: dict[str, str] = oddflow.param({}, "Further HTTP headers, such as X-Scope-OrgID.")
    timeout: timedelta = oddflow.param(timedelta(minutes=1), "How long to wait for an answer.")
    max_series: int = oddflow.param(10_000, "More series than this in one answer are an error.", ge=1)

    def validate(self) -> None:
        if _moment("since", self.since) >= _moment("until", self.until or timedelta(0)):
            raise ValueError("`since` must be in the past, and before `until`.")
        if self.timeout <= timedelta(0):
            raise ValueError("`timeout` must be longer than 0.")
        if "authorization" in map(str.lower, self.headers):
            raise ValueError("`headers` are shown in the run's record. Give the secret in `token`.")
        for name, text in (("token", self.token or ""), ("headers", "".join(sum(self.headers.items(), ())))):
            if not (text.isascii() and text.isprintable()):
                raise ValueError(f"`{name}` holds characters that no header can.")

    @classmethod
    def recognise(cls, input: oddflow.Input) -> float:
        return 0.5 * (input.url or "").lower().startswith(("http://", "https://"))

    @classmethod
    def for_checks(cls, folder: Path, columns: tuple[str, ...]) -> dict[str, Any]:
        """A stored answer stands in for the server."""
        values = [[1_714_521_600 + 60 * row, str(row % 7)] for row in range(100)]
        answer = {"status": "success", "data": {"result": [{"metric": {"job": "a"}, "values": values}]}}
        (path := folder / "answer.json").write_text(json.dumps(answer))
        return {"input": path}

    def start(self, setup: oddflow.Setup) -> None:
        self.columns = Columns(self.merge)
        self._describe = setup.describe
        self._about: dict[str, str] = {}
        """Of the last answer's columns: their metric with all its labels."""

    def stop(self) -> None:
        self._stopping = True

    def read(self, input: oddflow.Input, request: oddflow.Request) -> Iterator[oddflow.Chunk]:
        if input.url is not None and re.match(r"[^/]*//[^/]*@", input.url):
            raise oddflow.InputError("The server's address holds a secret. Give it in `user` and `token`.")
        try:
            yield from self._stored(input, request) if input.url is None else self._pages(input.url, request)
        except QueryError as error:
            raise oddflow.InputError(f"{input.name}: {error}.") from None
        finally:
            self._stopping = False

    def _stored(self, input: oddflow.Input, request: oddflow.Request) -> Iterator[oddflow.Chunk]:
        with input.open() as file:
            found = api.read_stored(file)
        if len(times := np.unique(np.concatenate([np.empty(0, np.int64), *(each.times for each in found)]))):
            named = [(column_name(each.labels, "", self.labels, request.key), each) for each in found]
            yield from self.columns.chunks(times, named, empty_rows=False)

    def _pages(self, url: str, request: oddflow.Request) -> Iterator[oddflow.Chunk]:
        server, width = self._server(url), request.bin or _DEFAULT_STEP
        if width % _MILLISECOND:
            raise QueryError("its step is a whole number of milliseconds. Change --bin")
        step = width // _MILLISECOND
        delay = min(width, _LONGEST_DEFAULT_DELAY) if self.delay is None else self.delay
        start = math.ceil(_moment("since", self.since) / step) * step
        if request.after is not None:
            start = (int(request.after.astype("datetime64[ms]").astype(np.int64)) // step + 1) * step
        follows = request.follow and self.until is None
        lag = timedelta(0) if self.until else server.lag()
        end = _moment("until", self.until or max(delay, lag or delay))
        pager, caught_up = _Pager(), False

        while not self._stopping:
            end = _moment("until", max(delay, lag or delay)) if follows else end
            if start > end:
                if not caught_up and not self.columns.last_seen:
                    self._found_nothing(url, follows)
                if not follows:
                    return
                caught_up = True
                yield oddflow.Chunk(np.empty((0, 0)), ())
                time.sleep(_NAP_SECONDS)
                continue
            times = np.arange(start, min(end + 1, start + pager.rows * step), step)
            try:
                named = self._answer(url, server, times, step, request.key)
                if lag is None and (lag := server.lag() or timedelta(0)):  # It was away at the start.
                    end = _moment("until", max(delay, lag))
                    continue
                for chunk in self.columns.chunks(times, named, empty_rows=caught_up):
                    self._describe_new(chunk.columns)
                    yield chunk
            except QueryError as error:
                if not self._gives_up(url, error, len(times), pager, request.follow):
                    continue
            else:
                pager.succeeded(len(self.columns.last_seen))
            start = int(times[-1]) + step

    def _gives_up(self, url: str, error: QueryError, rows: int, pager: _Pager, watching: bool) -> bool:
        """Raise the error, make ready to ask for the same rows again, or say that they are lost."""
        # Once the query has worked, a service must outlast whatever goes wrong with it.
        proven = bool(self.columns.last_seen)
        outlasts = watching and proven
        away = isinstance(error, Unavailable) or (isinstance(error, Refused) and outlasts)
        if rows > 1 and (isinstance(error, TooLarge | Slow | Partial) or (outlasts and not away)):
            pager.halve(rows, lasting=isinstance(error, TooLarge | Slow))
            return False
        if away:
            patience = math.inf if watching else _PATIENCE_LATER if proven else _PATIENCE_AT_FIRST
            if pager.waited() >= patience:
                raise QueryError(f"the server does not answer ({error}). Check that it runs there") from None
            if patience > _PATIENCE_AT_FIRST:
                self.notice(f"{url}: the server does not answer ({error}). The rows are read once it does.")
        elif isinstance(error, Partial) and pager.waited() < _PATIENCE_WITH_PARTS[watching]:
            self.notice(f"{url}: {error}.")
        elif outlasts or (isinstance(error, Partial) and (proven or watching)):
            self.count("failed_rows")
            self.notice(f"{url}: {error}. Rows are missing while that lasts.")
            return True
        else:
            raise error
        self.count("failed_requests")
        due = time.monotonic() + pager.next_pause()
        while time.monotonic() < due and not self._stopping:
            time.sleep(_NAP_SECONDS)
        return False

    def _server(self, url: str) -> api.Server:
        if not self.query:
            raise QueryError("to read a Prometheus server, give a query: --set 'source.query=rate(NAME[5m])'")
        url, seconds = _PAGE_OR_API.sub("", url), self.timeout.total_seconds()
        try:
            return api.Server(
                lambda path: Connection(url, self.token, seconds, path, self.user, tls=self),
                self.headers,
                not self.partial,
            )
        except ValueError as error:
            raise QueryError(str(error)) from None

    def _answer(
        self, url: str, server: api.Server, times: np.ndarray, step: int, key: str | None
    ) -> list[tuple[str, Series]]:
        """Each series with its column's name."""
        named, self._about = [], {}
        lenders = server.query_range(self.info, times[-1], times[-1], step)[0] if self.info else []
        lent = _Lent(lenders)
        for name, query in ({"": self.query} if isinstance(self.query, str) else self.query).items():
            found, warnings = server.query_range(query, times[0], times[-1], step)
            for warning in warnings[:5]:
                self.notice(f"{url} warns: {warning}")
            metric = metric_of(query) or re.sub(r"\W", "_", name)
            # Of series that share a column, the latest describes it.
            for each in sorted(found, key=lambda each: each.times.max(initial=0)):
                named.append((column := column_name(each.labels, name, self.labels, key), each))
                self._about[column] = column_name(lent.to(each.labels), metric, (), None)
        if len(named) > self.max_series:
            raise TooLarge(f"the query gives {len(named):,} series. Select or sum them, or raise max_series")
        if unusable := sum(int(np.count_nonzero(~np.isfinite(each.values))) for _, each in named):
            self.count("samples_without_number", unusable)
        if counter := next((each.labels["__name__"] for _, each in named if _is_counter(each)), None):
            self.notice(f"{counter} only rises, like a counter. If it is one, ask for rate({counter}[5m]).")
        return named

    def _describe_new(self, columns: tuple[str, ...]) -> None:
        for column in self._about.keys() & set(columns):
            self._describe(column, self._about.pop(column))

    def _found_nothing(self, url: str, follows: bool) -> None:
        problem = "the query gives no samples for that time"
        if not follows:
            raise QueryError(f"{problem}. Try it on the server's own page, and check `since`")
        self.notice(f"{url}: {problem}. Waiting for some.")


def _moment(name: str, given: timedelta | str) -> int:
    """In milliseconds since the epoch. A duration counts back from now, and a time with no zone is UTC."""
    if isinstance(given, timedelta):
        return round(time.time() * 1000) - given // _MILLISECOND
    try:
        moment = datetime.fromisoformat(given)
    except ValueError:
        raise ValueError(
            f'{name}: {given!r} is neither a duration such as "7d" nor a time in ISO 8601.'
        ) from None
    return round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1000)


def _is_counter(series: Series) -> bool:
    name = series.labels.get("__name__", "")
    if not name or "uptime" in name.lower() or len(series.values) < 30:
        return False
    with np.errstate(invalid="ignore"):
        steps = np.diff(series.values)
    return bool((steps >= 0).all() and (steps > 0).mean() > 0.5)
