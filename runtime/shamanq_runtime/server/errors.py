"""A failure with its HTTP status. Each API has its own way to write one."""

import logging

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from shamanq_formats import ShamanQError

from ..options import ContextError, RequestError

TOO_LONG = "context_length_exceeded"
CLIENT_LEFT = 499  # as nginx logs it


class ApiError(Exception):
    def __init__(
        self, status: int, message: str, code: str | None = None, param: str | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.code = code
        self.param = param


def as_api_error(error: Exception) -> ApiError:
    match error:
        case ApiError():
            return error
        case HTTPException():
            return ApiError(error.status_code, error.detail)
        case ClientDisconnect():
            return ApiError(CLIENT_LEFT, "The client left.")
        case ContextError():
            return ApiError(400, str(error), TOO_LONG)
        case RequestError():
            return ApiError(400, str(error))
        case RecursionError():
            return ApiError(400, "The body is nested too deeply.")
        case ShamanQError():
            return ApiError(500, str(error))
    logging.getLogger("uvicorn.error").error("A request failed.", exc_info=error)
    return ApiError(500, "Internal error.")
