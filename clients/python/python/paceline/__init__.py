"""Rate limits shared between processes and machines, and parallel maps paced by them."""

from pkgutil import extend_path

from . import asgi as asgi
from . import http as http
from . import wsgi as wsgi
from ._claims import Claim, RateLimit
from ._client import AsyncClient, Client
from ._errors import Error, RateLimited, Rejected, Unavailable
from ._native import VERSION as _VERSION
from ._results import BucketState, Decision, Permit

# Stubs that a user generated from the protos are in another `paceline` folder, as `paceline.v1`.
__path__ = extend_path(__path__, __name__)
__version__ = _VERSION

__all__ = [
    "AsyncClient",
    "BucketState",
    "Claim",
    "Client",
    "Decision",
    "Error",
    "Permit",
    "RateLimit",
    "RateLimited",
    "Rejected",
    "Unavailable",
]
