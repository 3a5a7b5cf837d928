"""The OpenAPI description of the service."""

from functools import cache
from typing import Any

import msgspec

from pslb_stream import Status

from ..ingest.validation import MAX_ID
from ..monitoring.overview import Overview
from ..runtime.audit_log import AuditEntry
from ..runtime.lifecycle_state import Change
from .answers import MAX_BATCH

Schema = dict[str, Any]

_TEXT, _NUMBER, _COUNT = {"type": "string"}, {"type": "number"}, {"type": "integer"}
_OPTIONAL = {"type": ["number", "null"]}
_KEY = {"type": ["string", "integer"], "minLength": 1, "maxLength": MAX_ID}
_REWARD = {"type": ["number", "boolean"]}


def _object(required: Schema, optional: Schema | None = None) -> Schema:
    return {"type": "object", "properties": required | (optional or {}), "required": list(required)}


def _list(items: Schema, **limits: int) -> Schema:
    return {"type": "array", "items": items, **limits}


def _component(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}


def _or_null(schema: Schema, description: str) -> Schema:
    return {"anyOf": [schema, {"type": "null"}], "description": description}


def _json(schema: Schema) -> Schema:
    return {"content": {"application/json": {"schema": schema}}}


_ERROR = _object({"error": _TEXT, "message": _TEXT})
_FLAG_ERROR = _object({"errorCode": _TEXT, "errorDetails": _TEXT}, {"key": _TEXT})
_EVENT = _object(
    {"arm": _TEXT, "reward": _REWARD},
    {
        "id": _KEY,
        "metrics": {"type": "object", "additionalProperties": _REWARD},
        "time": {"type": ["string", "number"]},
        "propensity": _NUMBER | {"exclusiveMinimum": 0, "maximum": 1},
    },
)
_SUMS = _object({"sum": _NUMBER}, {"squares": _NUMBER})
_TOTAL = _object(
    {"id": _KEY, "arm": _TEXT, "count": _COUNT | {"minimum": 0}, "sum": _NUMBER},
    {key: _EVENT["properties"][key] for key in ("time", "propensity")}
    | {"squares": _NUMBER}
    | {"metrics": {"type": "object", "additionalProperties": {"oneOf": [_NUMBER, _SUMS]}}},
)
_REJECTION = _object({"index": _COUNT, "reason": _TEXT, "message": _TEXT})
_RECEIPT = _object(
    {"accepted": _COUNT, "duplicates": _COUNT, "rejected": _list(_REJECTION)}, {"ignored": _COUNT}
)
_TIME, _PROPENSITY = (_EVENT["properties"][key] for key in ("time", "propensity"))
_EXPOSURE = _object({"unit": _KEY}, {"arm": _TEXT, "time": _TIME, "propensity": _PROPENSITY})
_OUTCOME = _object({"unit": _KEY, "value": _REWARD}, {"metric": _TEXT, "id": _KEY, "time": _TIME})
_DEFINITION = _object(
    {"arms": {"type": ["array", "object"]}},
    {
        "duration": {
            "type": ["string", "integer"],
            "description": 'How long the test runs, such as "4w", or a number of users. It may '
            "answer early, and always answers at the end. A change needs a new phase.",
        },
        "epsilon": {
            "type": ["number", "string"],
            "description": 'A shortfall too small to matter, such as 0.002 or "3%". It is needed '
            "only without a duration.",
        },
    },
) | {"anyOf": [{"required": ["duration"]}, {"required": ["epsilon"]}]}
_OVERVIEW = _component("Overview") | {"description": "The one answer that outputs lead with."}
_FLAG = _object(
    {
        "key": _TEXT,
        "value": _TEXT,
        "variant": _TEXT,
        "reason": {"enum": ["SPLIT", "STATIC"]},
        "metadata": _object({"assignment_id": _TEXT, "propensity": _NUMBER}),
    }
)
_CONTEXT = _object({"context": _object({"targetingKey": _KEY})})
_ENTRY = _object(
    {
        "name": _TEXT,
        "summary": _TEXT,
        "events": _COUNT,
        "leader": {"type": ["string", "null"]},
        "decision": {"type": ["object", "null"]},
        "progress": _NUMBER,
        "warnings": _list(_TEXT),
        "recommendation": {"type": "object"},
        "conclusion": _or_null(
            _component("Conclusion"),
            "Null until the experiment has ended or its plan has answered.",
        ),
        "plan": _or_null(_component("PlanStatus"), "Null without a duration."),
        "overview": _OVERVIEW,
        "held": _list(_TEXT),
        "state": _TEXT,
        "exposure": _NUMBER,
        "phase": _COUNT,
        "phases": _COUNT,
        "dropped": _list(_TEXT),
        "serve": {"type": ["string", "null"]},
        "serving": {"type": ["string", "null"]},
        "rollout": _TEXT,
        "waiting_events": _COUNT,
        "safe_gap": _OPTIONAL,
        "days_left": _OPTIONAL,
        "pending_rewards": _COUNT,
        "duplicate_events": _COUNT,
        "duplicate_rewards": _COUNT,
    }
)


def _operation(path: str, summary: str, result: Schema | None, body: Schema | None) -> Schema:
    error = {"anyOf": [_FLAG_ERROR, _ERROR]} if path.startswith("/ofrep") else _ERROR
    success = {"content": {"text/plain": {}}} if result is None else _json(result)
    operation: Schema = {
        "summary": summary,
        "parameters": [
            {"name": part[1:-1], "in": "path", "required": True, "schema": _TEXT}
            for part in path.split("/")
            if part.startswith("{")
        ],
        "responses": {
            "200": {"description": "Done. Any change is on disk.", **success},
            "4XX": {"description": "Refused. The message names the cause.", **_json(error)},
            "503": {"description": "Not ready. Nothing was changed; retry.", **_json(_ERROR)},
        },
    }
    if body is not None:
        operation["requestBody"] = {"required": bool(body.get("required", True)), **_json(body)}
    return {"get" if body is None else "post": operation}


@cache
def description() -> Schema:
    """Return the document that `/openapi.json` serves."""
    (status, entry, change, _), components = msgspec.json.schema_components(
        [Status, AuditEntry, Change, Overview], ref_template="#/components/schemas/{name}"
    )
    one, closed = "/v1/experiments/{name}", {"additionalProperties": False}
    routes: dict[str, tuple[str, Schema | None, Schema | None]] = {
        f"{one}/assign": (
            "Choose an arm. A unit keeps its arm and counts once.",
            _object(
                {
                    "assignment_id": _TEXT,
                    "arm": _TEXT,
                    "propensity": _NUMBER,
                    "decided": {"type": "boolean"},
                    "counted": {"type": "boolean"},
                }
            ),
            _object({}, {"unit": _KEY}) | closed,
        ),
        f"{one}/rewards": (
            "Report an assignment's reward, by assignment_id or by unit. An id makes retries safe.",
            _object({"status": {"enum": ["accepted", "duplicate", "late", "ignored"]}}),
            {
                "oneOf": [
                    _object({key: kind, "reward": _REWARD}, {"id": _KEY, "metric": _TEXT}) | closed
                    for key, kind in (("assignment_id", _TEXT), ("unit", _KEY))
                ]
            },
        ),
        f"{one}/events": (
            "Add finished events in order. One with a known id is skipped.",
            _RECEIPT,
            _list(_EVENT, maxItems=MAX_BATCH),
        ),
        f"{one}/exposures": (
            "Report that units met their arms. A unit's first exposure counts.",
            _RECEIPT,
            _list(_EXPOSURE, maxItems=MAX_BATCH),
        ),
        f"{one}/outcomes": (
            "Report what units did, before or after their exposures arrive.",
            _RECEIPT,
            _list(_OUTCOME, maxItems=MAX_BATCH),
        ),
        f"{one}/record": ("Every change, decision, stop and hold.", _list(entry), None),
        "/v1/access": (
            "What the caller's token may do.",
            _object({"access": _TEXT, "steers": {"type": "boolean"}}),
            None,
        ),
        f"{one}/totals": (
            "Add sums of events, by arm and time. One with a known id is skipped.",
            _RECEIPT,
            _list(_TOTAL, maxItems=MAX_BATCH),
        ),
        "/v1/experiments": ("List the experiments.", _list(_ENTRY), None),
        one: ("An experiment's status, with its plan and its conclusion.", status, None),
        f"{one}/history": (
            "The status, with rows of the event count and each arm's mean, lower and upper bound, "
            "each row's time, and the lifts with their bounds.",
            _object(
                {
                    "status": status,
                    "history": _list(_list(_OPTIONAL)),
                    "times": _list({"type": ["string", "null"]}),
                    "lifts": _list(_list(_OPTIONAL)),
                    "table": _list({"type": "object"}),
                    "overview": _OVERVIEW,
                }
            ),
            None,
        ),
        f"{one}/report": ("The dashboard as one HTML file.", None, None),
        "/ofrep/v1/evaluate/flags/{key}": ("Assign, as an OpenFeature flag.", _FLAG, _CONTEXT),
        "/ofrep/v1/evaluate/flags": (
            "Assign in every experiment.",
            _object({"flags": _list(_FLAG)}),
            _CONTEXT,
        ),
        "/metrics": ("Prometheus metrics.", None, None),
        "/healthz": ("The process is alive.", _object({"status": _TEXT}), None),
        "/readyz": (
            "The state can be written, and Kafka answers.",
            _object({"status": _TEXT}),
            None,
        ),
    }
    paths = {path: _operation(path, *route) for path, route in routes.items()}
    put = _operation(
        one, "Create an experiment from its keys, or change them.", _ENTRY, _DEFINITION
    )["post"]
    put["responses"]["201"] = {"description": "Created.", **_json(_ENTRY)}
    patch = _operation(one, "Pause, ramp, drop, roll out, end or archive.", _ENTRY, change)["post"]
    paths[one] |= {"put": put, "patch": patch}
    for path, method, name, kind in (
        *((f"{one}{end}", "get", "phase", "integer") for end in ("", "/history", "/report")),
        (one, "put", "new_phase", "boolean"),
        ("/v1/experiments", "get", "archived", "boolean"),
    ):
        paths[path][method]["parameters"].append(
            {"name": name, "in": "query", "schema": {"type": kind}}
        )
    paths["/ofrep/v1/evaluate/flags"]["post"]["responses"]["304"] = {
        "description": "As the ETag in If-None-Match."
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "pslb", "version": "1"},
        "paths": paths,
        "components": {
            "schemas": components,
            "securitySchemes": {
                "token": {"type": "http", "scheme": "bearer"},
                "key": {"type": "apiKey", "in": "header", "name": "X-API-Key"},
            },
        },
        "security": [{}, {"token": []}, {"key": []}],
    }
