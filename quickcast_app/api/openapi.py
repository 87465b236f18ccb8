"""The OpenAPI 3.1 description, made from the routes' signatures and the types that check their requests."""

import re
from importlib.metadata import version
from typing import Any

import msgspec

from quickcast_app.api import schemas
from quickcast_app.api.operations import JSON, Operation, Operations
from quickcast_app.api.problems import PROBLEM_JSON
from quickcast_app.api.requests import MAX_KEY_LENGTH
from quickcast_app.api.schemas import MAX_BODY_BYTES
from quickcast_app.api.token_schemas import TokenRequest

Json = dict[str, Any]

_ABOUT = (
    "Copies large files from one datacenter to many over OpenFlow multicast trees. Rates are bit/s, sizes are "
    "bytes, and times are seconds since 1970. Replies may gain fields in later releases. "
    "An operation's `x-role` is the least role that its token needs: read, send or admin."
)
_ANY_ERRORS = {
    400: "The address is not UTF-8, or the body is not JSON",
    401: "The token is missing or wrong",
    403: "The request is beyond its token, or the Host or Origin is not the controller's",
}
_ERRORS_BY_ARGUMENT = {
    "body": {
        413: f"The body is over {MAX_BODY_BYTES:,} bytes",
        415: f"The body is not {JSON}",
        422: "A key, a value or a site is wrong",
    },
    "query": {422: "A parameter or a site is wrong"},
    "transfer_id": {404: "There is no such transfer"},
    "site": {404: "There is no such site"},
}
_IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "description": "A repeat of the request with the same key gives the same transfer",
    "schema": {"type": "string", "pattern": r"^[\x00-\x7f]*$", "minLength": 1, "maxLength": MAX_KEY_LENGTH},
}
_EXAMPLES = {
    type(example): example
    for example in (
        schemas.TransferRequest("dc1", ["dc5", "dc9"], size="50MB"),
        schemas.TransferChange(priority=4),
        schemas.LinkChange("dc1", "dc2", capacity="2Gbit/s"),
        TokenRequest("vision", sites=["dc1", "dc5"], paths=["models/vision"]),
        schemas.SiteChange(uplink="2Gbit/s"),
    )
}


def describe(operations: Operations) -> Json:
    components: Json = {}
    paths = {
        path: {method.lower(): _operation(operation, components) for method, operation in methods.items()}
        for path, methods in operations.by_path.items()
    }
    token = {"type": "http", "scheme": "bearer", "description": "Needed if the controller has a `token` set"}
    return {
        "openapi": "3.1.0",
        "info": {"title": "QuickCast", "version": version("quickcast"), "description": _ABOUT},
        "security": [{"token": []}, {}],
        "paths": paths,
        "components": {"schemas": components, "securitySchemes": {"token": token}},
    }


def _operation(operation: Operation, components: Json) -> Json:
    summary, _, details = operation.description.partition("\n\n")
    described: Json = {"operationId": operation.handler.__name__, "summary": summary.removesuffix(".")}
    described["x-role"] = operation.role
    if details:
        described["description"] = details
    if parameters := _parameters(operation):
        described["parameters"] = parameters
    if body := operation.takes.get("body"):
        content = _content(JSON, body, components)
        content[JSON]["example"] = msgspec.to_builtins(_EXAMPLES[body])
        described["requestBody"] = {"required": True, "content": content}
    errors = dict(_ANY_ERRORS)
    for name in operation.takes:
        errors |= _ERRORS_BY_ARGUMENT.get(name, {})
    success = _content(operation.media_type.partition(";")[0], operation.gives, components)
    problem = _content(PROBLEM_JSON, schemas.ProblemDocument, components)
    described["responses"] = {str(operation.status): {"description": "Success", "content": success}} | {
        str(status): {"description": cause, "content": problem}
        for status, cause in sorted((errors | operation.errors).items())
    }
    return described


def _parameters(operation: Operation) -> list[Json]:
    parameters: list[Json] = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string", "minLength": 1}}
        for name in re.findall(r"{(\w+)}", operation.path)
    ]
    if "idempotency_key" in operation.takes:
        parameters.append(_IDEMPOTENCY_KEY)
    if query := operation.takes.get("query"):
        for name, schema in msgspec.json.schema(query)["$defs"][query.__name__]["properties"].items():
            given = schema.get("anyOf", [schema])[0]  # a query has no null: the parameter is left out
            parameters.append(
                {"name": name, "in": "query", "description": given.pop("description"), "schema": given}
            )
    return parameters


def _content(media_type: str, kind: Any, components: Json) -> Json:
    (schema,), named = msgspec.json.schema_components([kind], ref_template="#/components/schemas/{name}")
    components |= named
    return {media_type: {"schema": schema}}
