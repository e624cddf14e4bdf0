"""S3's error codes, and which of them each of Planaria's errors becomes."""

from collections.abc import Mapping

from ..protocol import errors

_STATUS_BY_CODE = {
    "AccessDenied": 403,
    "BucketAlreadyOwnedByYou": 409,
    "BucketNotEmpty": 409,
    "InternalError": 500,
    "InvalidAccessKeyId": 403,
    "InvalidChunkSizeError": 403,
    "InvalidPartNumber": 416,
    "InvalidRange": 416,
    "MethodNotAllowed": 405,
    "MissingContentLength": 411,
    "NoSuchBucket": 404,
    "NoSuchKey": 404,
    "NoSuchUpload": 404,
    "NoSuchVersion": 404,
    "NotImplemented": 501,
    "NotModified": 304,
    "OperationAborted": 409,
    "PreconditionFailed": 412,
    "RequestTimeTooSkewed": 403,
    "ServiceUnavailable": 503,
    "SignatureDoesNotMatch": 403,
}

_CODE_BY_ERROR_TYPE: dict[type, str] = {
    errors.BadRequest: "InvalidRequest",
    errors.Conflict: "OperationAborted",
    errors.Denied: "AccessDenied",
    errors.NoSuchBucket: "NoSuchBucket",
    errors.NoSuchUpload: "NoSuchUpload",
    errors.NotFound: "NoSuchKey",
    errors.PlanariaError: "InternalError",
    errors.PreconditionFailed: "PreconditionFailed",
    errors.Unavailable: "ServiceUnavailable",
}
STALE_HEADERS = {"x-planaria-stale": "true"}  # of a response that rests on an offline read


class S3Error(Exception):
    """An error as S3 reports it. A code that `_STATUS_BY_CODE` does not list has the status 400."""

    def __init__(self, code: str, message: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.code = code
        self.status = _STATUS_BY_CODE.get(code, 400)
        self.headers = headers or {}

    @classmethod
    def of(cls, error: "errors.PlanariaError | S3Error") -> "S3Error":
        if isinstance(error, S3Error):
            return error
        nearest_type = next(base for base in type(error).__mro__ if base in _CODE_BY_ERROR_TYPE)
        return cls(_CODE_BY_ERROR_TYPE[nearest_type], str(error))


def unsupported(what: str) -> S3Error:
    return S3Error("NotImplemented", f"Planaria does not support {what}. Nothing was changed.")


def quoted(text: str) -> str:
    """A client's text, shortened and escaped so that a message can include it."""
    return ascii(text[:80])
