"""The errors of S3, and which of them stands for each error of the client."""

from enum import Enum

from tdfs import errors


class Code(Enum):
    """An error code of S3, with its HTTP status."""

    NOT_MODIFIED = "NotModified", 304
    AUTHORIZATION_HEADER_MALFORMED = "AuthorizationHeaderMalformed", 400
    AUTHORIZATION_QUERY_PARAMETERS_ERROR = "AuthorizationQueryParametersError", 400
    BAD_DIGEST = "BadDigest", 400
    BAD_REQUEST = "BadRequest", 400
    ENTITY_TOO_LARGE = "EntityTooLarge", 400
    ENTITY_TOO_SMALL = "EntityTooSmall", 400
    IDEMPOTENCY_PARAMETER_MISMATCH = "IdempotencyParameterMismatch", 400
    INCOMPLETE_BODY = "IncompleteBody", 400
    INVALID_ARGUMENT = "InvalidArgument", 400
    INVALID_BUCKET_NAME = "InvalidBucketName", 400
    INVALID_DIGEST = "InvalidDigest", 400
    INVALID_PART = "InvalidPart", 400
    INVALID_PART_ORDER = "InvalidPartOrder", 400
    INVALID_POLICY_DOCUMENT = "InvalidPolicyDocument", 400
    INVALID_REQUEST = "InvalidRequest", 400
    INVALID_TAG = "InvalidTag", 400
    INVALID_URI = "InvalidURI", 400
    INVALID_WRITE_OFFSET = "InvalidWriteOffset", 400
    KEY_TOO_LONG = "KeyTooLongError", 400
    MALFORMED_POST_REQUEST = "MalformedPOSTRequest", 400
    MALFORMED_TRAILER = "MalformedTrailerError", 400
    MALFORMED_XML = "MalformedXML", 400
    MAX_MESSAGE_LENGTH_EXCEEDED = "MaxMessageLengthExceeded", 400
    METADATA_TOO_LARGE = "MetadataTooLarge", 400
    REQUEST_HEADER_SECTION_TOO_LARGE = "RequestHeaderSectionTooLarge", 400
    SHA256_MISMATCH = "XAmzContentSHA256Mismatch", 400
    ACCESS_DENIED = "AccessDenied", 403
    INVALID_ACCESS_KEY_ID = "InvalidAccessKeyId", 403
    REQUEST_TIME_TOO_SKEWED = "RequestTimeTooSkewed", 403
    SIGNATURE_DOES_NOT_MATCH = "SignatureDoesNotMatch", 403
    NO_SUCH_BUCKET = "NoSuchBucket", 404
    NO_SUCH_KEY = "NoSuchKey", 404
    NO_SUCH_UPLOAD = "NoSuchUpload", 404
    BUCKET_ALREADY_EXISTS = "BucketAlreadyExists", 409
    BUCKET_NOT_EMPTY = "BucketNotEmpty", 409
    MISSING_CONTENT_LENGTH = "MissingContentLength", 411
    PRECONDITION_FAILED = "PreconditionFailed", 412
    INVALID_RANGE = "InvalidRange", 416
    INTERNAL_ERROR = "InternalError", 500
    NOT_IMPLEMENTED = "NotImplemented", 501
    SERVICE_UNAVAILABLE = "ServiceUnavailable", 503
    SLOW_DOWN = "SlowDown", 503
    INSUFFICIENT_STORAGE = "InsufficientStorage", 507

    def __init__(self, word: str, status: int) -> None:
        self.word = word
        self.status = status


class S3Error(Exception):
    """The answer to a request that is refused. Unless its code is `INTERNAL_ERROR`, nothing has been changed."""

    def __init__(self, code: Code, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.code = code
        self.headers = headers or {}


def invalid(message: str) -> S3Error:
    return S3Error(Code.INVALID_ARGUMENT, message)


def not_implemented(what: str) -> S3Error:
    return S3Error(Code.NOT_IMPLEMENTED, f"This gateway does not implement {what}.")


def shown(text: str) -> str:
    """Quote the start of a caller's text for a message."""
    return repr(text[:200])


def from_client_error(error: errors.Error) -> S3Error:
    """Only what is certainly not done becomes a 503. Anything in doubt is a 500, which promises neither outcome."""
    if isinstance(error, errors.OutcomeUnknown):
        return S3Error(Code.INTERNAL_ERROR, f"The request may or may not have taken effect: {error}")
    if isinstance(error, errors.NoSpace):
        return S3Error(Code.INSUFFICIENT_STORAGE, str(error))
    if isinstance(error, errors.TooLarge):
        return S3Error(Code.ENTITY_TOO_LARGE, str(error))
    if isinstance(error, errors.Aborted | errors.Compacted):
        return S3Error(Code.SLOW_DOWN, str(error))
    if isinstance(error, errors.Unavailable | errors.Replaced | errors.NeedsUpgrade):
        return S3Error(Code.SERVICE_UNAVAILABLE, str(error))
    return S3Error(Code.INTERNAL_ERROR, str(error))
